"""What `solve_path` is asked: a problem, the rates of its vectors and an interval of t."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._backend.broadcast import usual_promotion
from .._backend.vectors import Flag
from .._homotopy.line import Line
from .._model.data import Data, arrays_of, batch_of, ranks_of
from .._model.inputs import as_array, batch_shape, check_shape
from .._model.layout import Layout, pressed, stack_as_given
from .._reporting.report import concrete


class ParametricQP(NamedTuple):
    """It may hold a batch, but its methods other than `at` and `ranks` take one problem."""

    qp: Data
    rates: dict[str, Array]  # by the name of the array that moves
    start: Float[Array, "*#batch"]
    end: Float[Array, "*#batch"]

    @property
    def valid(self) -> Flag:
        finite = [jnp.isfinite(array).all() for array in (self.start, *self.rates.values())]
        return jnp.stack(finite).all() & (self.start <= self.end)

    @usual_promotion()
    def at(self, t: Float[Array, "*#batch"]) -> Data:
        arrays = arrays_of(self.qp)
        for name, rate in self.rates.items():
            arrays[name] += t[..., None] * jnp.where(jnp.isfinite(rate), rate, 0)
        return Data(**arrays)

    def line(self) -> Line:
        origin, layout, rate = stack_as_given(self.qp), Layout.of(self.qp), self.rates.get
        zero = jnp.zeros_like(self.start)
        dc, dlb, dub = (rate(name, jnp.zeros_like(origin.c)) for name in ("c", "lb", "ub"))
        if (side := pressed(self.qp)) is not None:  # such a variable stays on its bound
            dc = jnp.where(side != 0, 0, dc)
            dlb, dub = jnp.where(side > 0, dub, dlb), jnp.where(side < 0, dlb, dub)
        dlower = layout.join(rate("b"), rate("h_lower"), dlb, zero)
        dupper = layout.join(rate("b"), rate("h"), dub, zero)
        return Line(
            origin,
            dc,
            jnp.where(jnp.isfinite(origin.lower), dlower, 0),
            jnp.where(jnp.isfinite(origin.upper), dupper, 0),
            moves_equalities="b" in self.rates,
        )

    def ranks(self) -> Any:
        """The same tree, with each array's rank for one problem in its place."""
        vectors = jax.tree.map(lambda _: 1, self.rates)
        return jax.tree.map(lambda _: 0, self)._replace(qp=ranks_of(self.qp), rates=vectors)


def read_parametric(qp: Data, interval: Any, given: dict[str, Any]) -> ParametricQP:
    start, end = _read_interval(interval, qp)
    rates = {name: _read_rate(qp, name, rate) for name, rate in given.items() if rate is not None}
    rates = {name: rate for name, rate in rates.items() if rate.shape[-1]}
    ranked = {f"d{name}": (rate, 1) for name, rate in rates.items()}
    batch_shape(ranked | {"qp": (np.empty(batch_of(qp)), 0), "t[0]": (start, 0), "t[1]": (end, 0)})
    return ParametricQP(qp, rates, start, end)


def _read_rate(qp: Data, name: str, given: Any) -> Array:
    rate, moved = jnp.asarray(as_array(f"d{name}", given), qp.c.dtype), getattr(qp, name)
    if moved is None and rate.shape != (0,):
        raise ValueError(f"d{name} was given, but the problem has no {name}.")
    size = 0 if moved is None else moved.shape[-1]
    rate = rate if rate.ndim else jnp.broadcast_to(rate, (size,))
    check_shape(f"d{name}", rate, (size,), f"{name} has {size} entries")
    return rate


def _read_interval(interval: Any, qp: Data) -> tuple[Array, Array]:
    try:
        start, end = interval
    except (TypeError, ValueError):
        raise ValueError(f"t must be a pair (start, end), not {interval!r}.") from None
    start, end = as_array("t[0]", start), as_array("t[1]", end)
    first, last = concrete(start), concrete(end)
    if first is not None and last is not None and not np.all(np.isfinite(first) & (first <= last)):
        raise ValueError(
            f"t must run upwards from a finite start, but is {interval!r}. To go the other way,"
            " negate t and the rates."
        )
    return jnp.asarray(start, qp.c.dtype), jnp.asarray(end, qp.c.dtype)
