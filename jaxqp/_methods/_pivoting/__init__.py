"""The tableau that `Wolfe`, `PrincipalPivoting` and `solve_lcp` share. It is not a method."""
