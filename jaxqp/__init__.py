"""Exact, batched and differentiable convex quadratic programming in pure JAX."""

from . import nn
from ._control.plan import Plan, PlanCertificate
from ._control.solve import solve_mpc
from ._edits.solved_qp import SolvedQP
from ._lcp import LCPSolution, solve_lcp
from ._least_squares import solve_least_squares
from ._methods.base import Method
from ._methods.dual_active_set import DualActiveSet
from ._methods.interior_point import InteriorPoint
from ._methods.parametric_level import ParametricLevel
from ._methods.primal_active_set import PrimalActiveSet
from ._methods.principal_pivoting import PrincipalPivoting
from ._methods.proximal_multipliers import ProximalMultipliers
from ._methods.proximal_newton import ProximalNewton
from ._methods.wolfe import Wolfe
from ._model.export import register_pytrees as _register_pytrees
from ._model.solution import Certificate, Residuals, Solution, Status, WarmStart
from ._paths.path import Path, solve_path
from ._piecewise import PiecewiseSolution, solve_piecewise
from ._reporting.report import SolveError, SolveWarning
from ._sensitivity.report import Sensitivity, sensitivity
from ._solve import QP, solve
from ._trace.record import Trace, trace
from ._wide.costs import Diagonal, LowRank

__all__ = [
    "QP",
    "Certificate",
    "Diagonal",
    "DualActiveSet",
    "InteriorPoint",
    "LCPSolution",
    "LowRank",
    "Method",
    "ParametricLevel",
    "Path",
    "PiecewiseSolution",
    "Plan",
    "PlanCertificate",
    "PrimalActiveSet",
    "PrincipalPivoting",
    "ProximalMultipliers",
    "ProximalNewton",
    "Residuals",
    "Sensitivity",
    "Solution",
    "SolveError",
    "SolveWarning",
    "SolvedQP",
    "Status",
    "Trace",
    "WarmStart",
    "Wolfe",
    "nn",
    "sensitivity",
    "solve",
    "solve_lcp",
    "solve_least_squares",
    "solve_mpc",
    "solve_path",
    "solve_piecewise",
    "trace",
]

_register_pytrees()
