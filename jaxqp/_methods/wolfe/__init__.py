"""Wolfe's simplex method on the KKT conditions."""

from .method import Wolfe

__all__ = ["Wolfe"]
