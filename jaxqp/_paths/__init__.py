"""`solve_path`: the solution as a function of one parameter."""
