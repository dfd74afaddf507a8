"""Quadratic programs as Equinox layers."""

from ._projection import Projection
from ._qp_layer import QPLayer

__all__ = ["Projection", "QPLayer"]
