"""Rockafellar's proximal method of multipliers, with Sosnowski's method inside."""

from .method import ProximalMultipliers

__all__ = ["ProximalMultipliers"]
