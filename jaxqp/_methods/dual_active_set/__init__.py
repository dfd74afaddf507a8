"""The dual active set method of Goldfarb and Idnani."""

from .method import DualActiveSet

__all__ = ["DualActiveSet"]
