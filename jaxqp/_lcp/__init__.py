"""`solve_lcp`: linear complementarity problems."""

from .solve import LCPSolution, solve_lcp

__all__ = ["LCPSolution", "solve_lcp"]
