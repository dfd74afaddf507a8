"""Problems and solutions, as users and as the solvers see them."""
