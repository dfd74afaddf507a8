"""The way from a control problem's arrays to one QP in x0, u0, x1, u1, ..., xN, and back."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend.form import full_precision
from .._model.data import from_checked
from .._model.solution import Solution, WarmStart
from .data import ControlData, StageCost, StageRows
from .inputs import filled_out
from .plan import Limits, Plan, PlanCertificate


class Sizes(NamedTuple):
    horizon: int
    nx: int
    nu: int
    rows: int

    @staticmethod
    def of(shapes: dict[str, tuple[int, ...]], horizon: int) -> "Sizes":
        rows = next((shapes[name][-2] for name in "CD" if name in shapes), 0)
        return Sizes(horizon, shapes["B"][-2], shapes["B"][-1], rows)

    def flat(self, of_x: Array, of_u: Array, first: Array, last: Array | None = None) -> Array:
        """One vector. The entries of x are for x1 to xN, or with a `last`, for x0 to xN-1."""
        of_x, of_u = (_at_every_stage(part, self.horizon) for part in (of_x, of_u))
        if last is None:
            return joined_blocks([first, _raveled(joined_blocks([of_u, of_x], 1))], 1)
        return joined_blocks([_raveled(joined_blocks([of_x, of_u], 1)), last], 1)

    def apart(self, flat: Array) -> tuple[Array, Array]:
        """Of the states from x0 on, and of the inputs."""
        padded = jnp.pad(flat, [(0, 0)] * (flat.ndim - 1) + [(0, self.nu)])
        stages = padded.reshape(*flat.shape[:-1], self.horizon + 1, self.nx + self.nu)
        return stages[..., : self.nx], stages[..., :-1, self.nx :]

    def by_stage(self, flat: Array, width: int) -> Array:
        stages = flat.shape[-1] // width if width else self.horizon
        return flat.reshape(*flat.shape[:-1], stages, width)


@functools.partial(jax.jit, static_argnames=("shapes", "sizes"))
@full_precision
def stacked(given: dict[str, Array], shapes: Any, sizes: Sizes) -> tuple[dict[str, Array], Any]:
    """The arrays in their full shapes, and the `ControlData` that they make."""
    arrays = {name: filled_out(name, given[name], shape) for name, shape in shapes}
    (N, nx, nu, nc), dtype = sizes, arrays["A"].dtype
    n = N * (nx + nu) + nx

    def get(name: str, *core: int, absent: float = 0.0) -> Array:
        return arrays[name] if name in arrays else jnp.full(core, absent, dtype)

    def per_variable(of_x: str, of_u: str, absent: float) -> Array | None:
        if not arrays.keys() & {of_x, of_u}:
            return None
        parts = get(of_x, 1, nx, absent=absent), get(of_u, 1, nu, absent=absent)
        return sizes.flat(*parts, jnp.full(nx, absent, dtype))

    def per_row(name: str) -> Array | None:
        return _raveled(_at_every_stage(arrays[name], N)) if nc and name in arrays else None

    Q, R, S = _symmetric(arrays["Q"]), _symmetric(arrays["R"]), get("S", 1, nx, nu)
    stages = joined_blocks([joined_blocks([Q, S], 2), joined_blocks([S.mT, R], 2)], 2, axis=-2)
    final = _symmetric(arrays["Q_final"]) if "Q_final" in arrays else Q[..., -1, :, :]
    q = get("q", 1, nx)
    # The last stage's cost goes on whole: its Q without its q would pull towards the origin.
    q_final = get("q_final", nx) if arrays.keys() & {"Q_final", "q_final"} else q[..., -1, :]
    dynamics, general = -joined_blocks([arrays["A"], arrays["B"]], 2), None
    if nc:
        rows = joined_blocks([get("C", 1, nc, nx), get("D", 1, nc, nu)], 2)
        general = StageRows(rows, "stage rows", (N * nc, n))
    parts = dict(
        Q=StageCost(stages, final),
        c=sizes.flat(q, get("r", 1, nu), arrays["x0"], q_final),
        A=StageRows(dynamics, "dynamics", ((N + 1) * nx, n)),
        b=joined_blocks([arrays["x0"], _raveled(_at_every_stage(get("offset", 1, nx), N))], 1),
        G=general,
        h=per_row("h"),
        h_lower=per_row("h_lower"),
        lb=per_variable("x_lb", "u_lb", -jnp.inf),
        ub=per_variable("x_ub", "u_ub", jnp.inf),
        penalty=per_row("row_penalty"),
        quadratic_penalty=per_row("row_quadratic_penalty"),
        box_penalty=per_variable("penalty", "", jnp.inf),
        box_quadratic_penalty=per_variable("quadratic_penalty", "", jnp.inf),
    )
    return arrays, from_checked(parts, False, ControlData)


@functools.partial(jax.jit, static_argnames="sizes")
def as_guess(plan: Plan, sizes: Sizes) -> WarmStart:
    x = sizes.flat(plan.x[..., 1:, :], plan.u, plan.x[..., 0, :])
    first = jnp.zeros(sizes.nx, plan.active_x.dtype)
    active_box = sizes.flat(plan.active_x, plan.active_u, first)
    return WarmStart(lax.stop_gradient(x), _raveled(plan.active), active_box)


@functools.partial(jax.jit, static_argnames="sizes")
def as_plan(solution: Solution, arrays: dict[str, Array], sizes: Sizes) -> Plan:
    def multipliers(of: Any) -> tuple[Array, Array, Array, Array]:
        z_x, z_u = sizes.apart(of.z_box)
        return (
            sizes.by_stage(of.y, sizes.nx),
            z_x[..., 1:, :],
            z_u,
            sizes.by_stage(of.z, sizes.rows),
        )

    def limit(name: str, like: Array) -> Array:
        given = arrays.get(name, -jnp.inf if name.endswith("lb") else jnp.inf)
        return jnp.broadcast_to(lax.stop_gradient(given), like.shape).astype(like.dtype)

    (x, u), proof = sizes.apart(solution.x), solution.certificate
    (active_x, active_u), later = sizes.apart(solution.active_box), x[..., 1:, :]
    return Plan(
        x,
        u,
        solution.objective,
        *multipliers(solution),
        solution.status,
        active_x[..., 1:, :],
        active_u,
        sizes.by_stage(solution.active, sizes.rows),
        solution.steps,
        solution.residuals,
        PlanCertificate(*sizes.apart(proof.x), *multipliers(proof)),
        Limits(limit("x_lb", later), limit("x_ub", later), limit("u_lb", u), limit("u_ub", u)),
    )


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.mT) / 2


def _at_every_stage(vectors: Array, horizon: int) -> Array:
    return jnp.broadcast_to(vectors, (*vectors.shape[:-2], horizon, vectors.shape[-1]))


def _raveled(vectors: Array) -> Array:
    return vectors.reshape(*vectors.shape[:-2], vectors.shape[-2] * vectors.shape[-1])


def joined_blocks(blocks: Sequence[Array], core: int, axis: int = -1) -> Array:
    """Concatenated, with all but their last `core` axes broadcast."""
    leading = jnp.broadcast_shapes(*(block.shape[:-core] for block in blocks))
    return jnp.concatenate([jnp.broadcast_to(b, leading + b.shape[-core:]) for b in blocks], axis)
