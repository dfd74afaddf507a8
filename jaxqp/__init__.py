"""Exact, batched and differentiable convex quadratic programming in pure JAX."""

from . import nn
from ._edits.solved_qp import SolvedQP
from ._engine.reporting import SolveError, SolveWarning
from ._lcp import solve_lcp
from ._methods.dual_active_set import DualActiveSet
from ._methods.parametric_level import ParametricLevel
from ._methods.primal_active_set import PrimalActiveSet
from ._methods.principal_pivoting import PrincipalPivoting
from ._methods.proximal_multipliers import ProximalMultipliers
from ._methods.wolfe import Wolfe
from ._model.solution import Solution, Status, WarmStart
from ._paths.path import solve_path
from ._piecewise import solve_piecewise
from ._sensitivity.report import sensitivity
from ._solve import QP, solve
from ._trace.record import trace

__all__ = [
    "QP",
    "DualActiveSet",
    "ParametricLevel",
    "PrimalActiveSet",
    "PrincipalPivoting",
    "ProximalMultipliers",
    "Solution",
    "SolveError",
    "SolveWarning",
    "SolvedQP",
    "Status",
    "WarmStart",
    "Wolfe",
    "nn",
    "sensitivity",
    "solve",
    "solve_lcp",
    "solve_path",
    "solve_piecewise",
    "trace",
]
