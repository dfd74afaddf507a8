"""The principal pivoting method of Dantzig and Cottle."""

from .method import PrincipalPivoting

__all__ = ["PrincipalPivoting"]
