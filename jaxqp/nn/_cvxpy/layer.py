"""A layer that solves a CVXPY model."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..._derivatives.smoothing import read_smoothing
from ..._methods.base import Method
from ..._model.calls import with_cures
from ..._model.data import arrays_of, build
from ..._model.inputs import as_floats, batch_shape, check_shape
from ..._model.solution import Solution, Status, WarmStart
from ..._routing import DENSE_DEFAULT
from ..._solve import QP, read_method, solve_checked
from .._failures import nan_unless
from .absolute import with_l1_terms
from .presolve import presolve
from .program import FIELDS, CanonicalQP, Values, evaluate, model_value, multiplied_out, recover
from .signs import signs_of
from .version import require_cvxpy


class CvxpyLayer(eqx.Module):
    """Maps the parameters of a CVXPY model to its optimal variables.

    The model must be DPP and reduce to a QP or an LP. It is canonicalised once, here, to

        minimise    1/2 x'Q(p)x + c(p)'x
        subject to  A(p) x = b(p),    h_lower(p) <= G(p) x <= h(p),    lb(p) <= x <= ub(p)

    and a call with values p runs in JAX alone. Leading axes of the values are batch axes, and
    broadcast. The model's constants are settings, not leaves, so no optimiser can change them.

    The absolute value of a shifted variable becomes an `l1` term. Without a `solver`, a wide model
    with a diagonal or factor cost gets a `Diagonal` or `LowRank` Q, and so `ProximalNewton`. In any
    other, sums of squares reach the solver as in `jaxqp.solve_least_squares`. A value that breaks
    the sign which its parameter declares is `INVALID_INPUT`.

    Args:
        problem: a `cvxpy.Problem`, minimised or maximised.
        parameters: all of its parameters, in the order in which a call takes their values.
        variables: the variables that a call returns, in order. `constraint.dual_variables[0]`
            gives that constraint's multipliers, with the signs of CVXPY's `dual_value`.
        solver, smoothing: as for `jaxqp.solve`.
        solver_args: cvxpylayers' settings for its solvers. They have no effect.
        gp: cvxpylayers' switch for geometric programs, which must be False.

    >>> import cvxpy as cp
    >>> x, v = cp.Variable(3), cp.Parameter(3)
    >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(x - v)), [x >= 0, cp.sum(x) == 1])
    >>> (nearest,) = CvxpyLayer(problem, parameters=[v], variables=[x])([1.0, 0.5, -1.0])
    >>> [round(share, 3) for share in abs(nearest).tolist()]
    [0.75, 0.25, 0.0]
    """

    solver: Method = eqx.field(static=True)
    smoothing: float = eqx.field(static=True)
    _parameters: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    _program: CanonicalQP = eqx.field(static=True, repr=False)

    def __init__(
        self,
        problem: Any,
        parameters: Sequence[Any],
        variables: Sequence[Any],
        *,
        solver: Method | None = None,
        smoothing: float = 0.0,
        solver_args: Mapping[str, Any] | None = None,
        gp: bool = False,
    ):
        if gp:
            raise ValueError(
                "gp=True asks for a geometric program, but the layer solves only QPs and LPs. If"
                " the model has only monomials, write it as an LP in the logarithms."
            )
        require_cvxpy()
        from .canonical import canonicalise

        _check_solver_args(solver_args)
        read_smoothing(smoothing, float)
        self.solver, self.smoothing = read_method(solver), float(smoothing)
        form = canonicalise(problem, parameters, variables)
        sizes = [parameter.size for parameter in parameters]
        self._program = presolve(with_l1_terms(form), sizes, signs_of(parameters), solver)
        # The names that CVXPY makes up would set equal layers apart, and tell the user nothing.
        self._parameters = tuple(
            (f"parameters[{i}]" + f" ({p.name()})" * (p.name() != f"param{p.id}"), p.shape)
            for i, p in enumerate(parameters)
        )

    def __call__(
        self,
        *values: Float[ArrayLike, "..."],
        warm_start: Solution | WarmStart | bool | None = None,
        solver_args: Mapping[str, Any] | None = None,
        key: PRNGKeyArray | None = None,
    ) -> tuple[Float[Array, "..."], ...]:
        """One array per variable, with the batch axes and then its shape.

        A problem that is not solved gets NaN, with a zero derivative.

        Args:
            values: one for each parameter.
            warm_start: what `solve` returned for other values. True and False, which cvxpylayers
                takes, have no effect: a layer remembers nothing between calls.
            solver_args: has no effect.
            key: is ignored.
        """
        return self.unpack(self._solve(values, warm_start=warm_start, solver_args=solver_args))

    @with_cures
    def solve(self, *values: Float[ArrayLike, "..."], **options: Any) -> Solution:
        """The solution of the canonical QP, whose `objective` is the model's optimal value.

        The options are those of a call and of `QP.solve`, and override the layer's.
        """
        solution = self._solve(values, **options)
        flat, _ = self._read(values)
        value = model_value(self._program, flat, solution.objective, solution.success)
        return eqx.tree_at(lambda solution: solution.objective, solution, value)

    def unpack(self, solution: Solution) -> tuple[Float[Array, "..."], ...]:
        """The variables, as a call returns them, from what `solve` returned."""
        variables = recover(self._program, [getattr(solution, field) for field in FIELDS])
        return nan_unless(solution.success, variables)

    def qp(self, *values: Float[ArrayLike, "..."]) -> QP:
        """The canonical QP for these values. A fit is multiplied out here, but not in a solve."""
        arrays, _ = evaluate(self._program, *self._read(values))
        if self._program.kind == "fit":
            arrays["Q"], arrays["c"] = multiplied_out(arrays["Q"], arrays["c"])
        return QP(**arrays)

    def _solve(
        self,
        values: Sequence[Any],
        warm_start: Any = None,
        solver_args: Any = None,
        mesh: Mesh | None = None,
        throw: bool = False,
        **settings: Any,
    ) -> Solution:
        _check_solver_args(solver_args)
        is_free = self._program.kind == "wide" and self.solver == DENSE_DEFAULT
        solver = settings.pop("solver", None if is_free else self.solver)
        smoothing = settings.pop("smoothing", self.smoothing)
        if settings:
            raise TypeError(f"solve() got an unexpected keyword argument {min(settings)!r}.")
        arrays, c = evaluate(self._program, *self._read(values))
        qp, start = build(QP, arrays), None if isinstance(warm_start, bool) else warm_start
        # The NaN in c only marks an invalid value, so a message must not give it as the cause.
        problem, advice = arrays_of(qp) | {"c": c}, {Status.INVALID_INPUT: self._invalid()}
        return solve_checked(
            qp, solver, start, smoothing, mesh, throw, problem=problem, advice=advice
        )

    def _invalid(self) -> str:
        signs = [f"{self._parameters[i][0]} is {sign}" for sign, i, _ in self._program.signs]
        broken = f", or breaks its declared sign: {', '.join(signs)}" * bool(signs)
        return (
            f"a value holds a NaN or an infinity that is no limit{broken}. Check what computed it"
        )

    def _read(self, values: Sequence[Any]) -> tuple[Values, jnp.dtype]:
        shapes = dict(self._parameters)
        if len(values) != len(shapes):
            raise ValueError(
                f"The layer takes one value for each of its {len(shapes)} parameters, but was"
                f" given {len(values)}. Their shapes are {list(shapes.values())}."
            )
        for name, value in zip(shapes, values, strict=True):
            if value is None:
                raise ValueError(
                    f"{name} is None. Pass a value for each parameter: the layer does not read"
                    " a parameter's own `value`."
                )
        arrays, _ = as_floats(dict(zip(shapes, values, strict=True)))
        for name, shape in shapes.items():
            check_shape(name, arrays[name], shape, f"the parameter has shape {shape}")
        batch_shape({name: (arrays[name], len(shape)) for name, shape in shapes.items()})
        flat = [
            arrays[name].reshape(
                *arrays[name].shape[: arrays[name].ndim - len(shape)], math.prod(shape)
            )
            for name, shape in shapes.items()
        ]
        return flat, flat[0].dtype if flat else jnp.result_type(float)


def _check_solver_args(solver_args: Any) -> None:
    if solver_args is not None and not isinstance(solver_args, Mapping):
        raise ValueError(f"solver_args must be a dict, not {type(solver_args).__name__}.")
