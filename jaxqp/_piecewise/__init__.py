"""`solve_piecewise`: piecewise quadratic functions within bounds."""

from .solve import PiecewiseSolution, solve_piecewise

__all__ = ["PiecewiseSolution", "solve_piecewise"]
