"""Sodini's method of parametric levels, which builds on the primal active set's factors."""

from .method import ParametricLevel

__all__ = ["ParametricLevel"]
