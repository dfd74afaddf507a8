"""The primal active set method, with its two ways to solve on a working set."""

from .method import PrimalActiveSet

__all__ = ["PrimalActiveSet"]
