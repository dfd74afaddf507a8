"""Quadratic programs as Equinox layers."""

from ._cvxpy.layer import CvxpyLayer
from ._projection import Projection
from ._qp_layer import QPLayer

__all__ = ["CvxpyLayer", "Projection", "QPLayer"]
