"""A problem's arrays under their public names, and the way to and from the stacked form."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Shaped

from .inputs import AXES, as_array, batch_shape, check_shape, read_problem
from .solution import Solution, WarmStart
from .stacked import Stacked, symmetric_part, with_infinities


class _Remark:
    """A fact for error messages. All remarks are equal, so none splits a tree structure."""

    def __init__(self, holds: bool):
        self.holds = holds

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Remark)

    def __hash__(self) -> int:
        return 0


class Data(eqx.Module):
    """The checked arrays of a batch of problems. `QP` is this, with a `solve` method."""

    Q: Float[Array, "*#batch n n"]
    c: Float[Array, "*#batch n"]
    A: Float[Array, "*#batch p n"] | None
    b: Float[Array, "*#batch p"] | None
    G: Float[Array, "*#batch m n"] | None
    h: Float[Array, "*#batch m"] | None
    h_lower: Float[Array, "*#batch m"] | None
    lb: Float[Array, "*#batch n"] | None
    ub: Float[Array, "*#batch n"] | None
    penalty: Float[Array, "*#batch m"] | None
    _cut_to_float32: _Remark = eqx.field(static=True, repr=False)

    def __init__(
        self,
        Q: Any,
        c: Any,
        *,
        A: Any = None,
        b: Any = None,
        G: Any = None,
        h: Any = None,
        h_lower: Any = None,
        lb: Any = None,
        ub: Any = None,
        penalty: Any = None,
    ):
        given = dict(zip(AXES, (Q, c, A, b, G, h, h_lower, lb, ub, penalty), strict=True))
        arrays, was_cut = read_problem(given)
        for name in AXES:
            setattr(self, name, arrays.get(name))
        self._cut_to_float32 = _Remark(was_cut)


class Layout(eqx.Module):
    """Where the equalities, the rows of G and the bounds lie among the stacked constraints."""

    n: int = eqx.field(static=True)
    p: int = eqx.field(static=True)
    m: int = eqx.field(static=True)
    bounded: bool = eqx.field(static=True)

    @staticmethod
    def of(data: Data) -> "Layout":
        p, m = (0 if matrix is None else matrix.shape[-2] for matrix in (data.A, data.G))
        bounded = data.lb is not None or data.ub is not None or p + m == 0
        return Layout(data.c.shape[-1], p, m, bounded)

    @property
    def k(self) -> int:
        return self.p + self.m + self.n * self.bounded

    def join(
        self, of_A: Array | None, of_G: Array | None, of_bounds: Array | None, absent: Array
    ) -> Shaped[Array, " k"]:
        """One entry per constraint, with the scalar `absent` for a block that is None."""
        blocks = [(of_A, self.p), (of_G, self.m), (of_bounds, self.n)][: 2 + self.bounded]
        return jnp.concatenate([jnp.full(n, absent) if v is None else v for v, n in blocks])

    def split(self, stacked: Shaped[Array, "*batch k"]) -> tuple[Array, Array, Array]:
        """The entries of A, of G and of the bounds."""
        of_A, of_G, of_bounds = jnp.split(stacked, [self.p, self.p + self.m], axis=-1)
        if not self.bounded:
            of_bounds = jnp.zeros((*stacked.shape[:-1], self.n), stacked.dtype)
        return of_A, of_G, of_bounds


def arrays_of(data: Data) -> dict[str, Array]:
    """The arrays that are present, by name."""
    return {name: getattr(data, name) for name in AXES if getattr(data, name) is not None}


def batch_of(data: Data, guess: WarmStart | None = None) -> tuple[int, ...]:
    """The shape of the batch."""
    ranked = {name: (array, len(AXES[name])) for name, array in arrays_of(data).items()}
    for name in ("x", "active", "active_box"):
        if getattr(guess, name, None) is not None:
            ranked[f"warm_start.{name}"] = (getattr(guess, name), 1)
    return batch_shape(ranked)


def stack(data: Data) -> Stacked:
    """The stacked form of one problem, without its penalties."""
    rows = stack_rows(data.Q, data.A, data.G)
    return Stacked(symmetric_part(data.Q), data.c, rows, *stack_limits(data))


def stack_rows(Q: Float[Array, "n n"], A: Array | None, G: Array | None) -> Float[Array, "m n"]:
    return jnp.concatenate([matrix for matrix in (Q[:0], A, G) if matrix is not None])


def stack_limits(data: Data) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
    layout, infinity = Layout.of(data), jnp.array(jnp.inf, data.c.dtype)
    lower = layout.join(data.b, data.h_lower, data.lb, -infinity)
    upper = layout.join(data.b, data.h, data.ub, infinity)
    return with_infinities(lower), with_infinities(upper)


def ranks_of(data: Data) -> Data:
    """The same tree, with each array's rank for one problem in its place."""
    return jax.tree.map_with_path(lambda path, _: len(AXES[path[0].name]), data)


def read_warm_start(start: Solution | WarmStart | None, data: Data) -> WarmStart | None:
    """A guess whose parts are arrays of the right shapes."""
    if start is None:
        return None
    if not isinstance(start, Solution | WarmStart):
        kind = type(start).__name__
        raise ValueError(f"warm_start must be a Solution or a WarmStart, not {kind}.")
    layout, parts = Layout.of(data), {}
    for name, size in (("x", layout.n), ("active", layout.m), ("active_box", layout.n)):
        if getattr(start, name) is not None:
            label = f"warm_start.{name}"
            parts[name] = jnp.asarray(as_array(label, getattr(start, name)))
            what = "rows in G" if name == "active" else "variables"
            check_shape(label, parts[name], (size,), f"the problem has {size} {what}")
    guess = WarmStart(**parts)
    batch_of(data, guess)
    return guess
