"""A primal-dual interior point method, whose end another method makes exact."""

from .method import InteriorPoint

__all__ = ["InteriorPoint"]
