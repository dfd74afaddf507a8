"""The way from a problem's named arrays to its stacked form, and back."""

import functools

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Shaped

from .._backend.vectors import Scalar
from .cost import Cost, cost_of
from .data import Data
from .stacked import Stacked, fixed_at, pressed_side, with_infinities


class Layout(eqx.Module):
    """Where the blocks lie among the stacked constraints: A, G, the kinks of `l1`, the bounds.

    A kink is a soft row of the identity, with both limits at `l1_origin`.
    """

    n: int = eqx.field(static=True)
    p: int = eqx.field(static=True)
    m: int = eqx.field(static=True)
    kinks: int = eqx.field(static=True)  # n or 0
    bounded: bool = eqx.field(static=True)
    soft_sides: tuple[int, ...] = eqx.field(static=True)  # on which there are limits with a price
    two_sided_rows: bool = eqx.field(static=True)  # in A or G
    two_sided_bounds: bool = eqx.field(static=True)  # or kinks

    @staticmethod
    def of(data: Data) -> "Layout":
        given = vars(data)  # Equinox makes each attribute, and each new module, slow
        n, has = given["c"].shape[-1], {name for name, a in given.items() if a is not None}
        p, m = (given[name].shape[-2] if name in has else 0 for name in "AG")
        kinks, sides = n * ("l1" in has), set()
        if m and has & {"penalty", "quadratic_penalty"}:
            sides |= {side for side, name in ((1, "h"), (-1, "h_lower")) if name in has}
        if has & {"l1", "box_penalty", "box_quadratic_penalty"}:
            sides |= {1, -1}
        bounded = bool(has & {"lb", "ub"}) or p + m + kinks == 0
        two_sided = bool(p) or has >= {"h", "h_lower"}, bool(kinks) or has >= {"lb", "ub"}
        return _layout(n, p, m, kinks, bounded, tuple(sorted(sides, reverse=True)), *two_sided)

    @property
    def k(self) -> int:
        return self.p + self.m + self.kinks + self.n * self.bounded

    def join(
        self,
        of_A: Array | None,
        of_G: Array | None,
        of_bounds: Array | None,
        absent: Array,
        of_kinks: Array | None = None,
    ) -> Shaped[Array, " k"]:
        """One entry per constraint, with the scalar `absent` for a block that is None."""
        sizes = self.p, self.m, self.kinks, self.n * self.bounded
        blocks = zip((of_A, of_G, of_kinks, of_bounds), sizes, strict=True)
        return jnp.concatenate([jnp.full(n, absent) if v is None else v for v, n in blocks if n])

    def split(self, stacked: Shaped[Array, "*batch k"]) -> tuple[Array, Array, Array]:
        """The entries of A, of G and of the bounds."""
        rows = self.p + self.m
        of_A, of_G, _, of_bounds = jnp.split(stacked, [self.p, rows, rows + self.kinks], axis=-1)
        if not self.bounded:
            of_bounds = jnp.zeros((*stacked.shape[:-1], self.n), stacked.dtype)
        return of_A, of_G, of_bounds

    def of_kinks(self, stacked: Shaped[Array, "*batch k"]) -> Shaped[Array, "*batch kinks"]:
        return stacked[..., self.p + self.m : self.p + self.m + self.kinks]

    def split_multipliers(self, stacked: Float[Array, "*batch k"]) -> tuple[Array, Array, Array]:
        """y, z and z_box, which includes the subgradient of `l1`."""
        y, z, z_box = self.split(stacked)
        return y, z, z_box + self.of_kinks(stacked) if self.kinks else z_box


_layout = functools.lru_cache(maxsize=1024)(Layout)


def stack(data: Data, prepared: Cost | None = None) -> Stacked:
    """The stacked form of one problem. Its cost's curvature may be `prepared` already.

    A soft constraint whose limits cross costs the same as with them swapped, plus
    `price_of_crossing`. Its quadratic penalty then also raises its cap. A variable that an
    infinite cost presses against a hard bound has equal bounds, and no cost.
    """
    problem = stack_as_given(data, prepared)
    if len(Layout.of(data).soft_sides) < 2:
        return problem
    lower, upper, swapped = problem.lower, problem.upper, crossed(problem)
    problem = problem._replace(
        lower=jnp.where(swapped, upper, lower), upper=jnp.where(swapped, lower, upper)
    )
    if problem.caps is None or problem.stiffness is None:
        return problem
    return problem._replace(
        caps=problem.caps + problem.stiffness * jnp.where(swapped, lower - upper, 0)
    )


def stack_as_given(data: Data, prepared: Cost | None = None) -> Stacked:
    """`stack`, with the limits of soft constraints left crossed."""
    layout, cost, infinity = Layout.of(data), cost_of(data.Q), jnp.array(jnp.inf, data.c.dtype)
    cost = cost if prepared is None else cost.with_curvature(prepared)
    origin = jnp.zeros_like(data.c) if data.l1_origin is None else data.l1_origin
    c, lb, ub, side = data.c, data.lb, data.ub, pressed(data)
    if side is not None:
        c, lb, ub = fixed_at(side, c, *_bounds(data))
    return Stacked(
        cost.objective(c),
        cost.row_map(data.A, data.G, c, bool(layout.kinks)),
        with_infinities(layout.join(data.b, data.h_lower, lb, -infinity, origin)),
        with_infinities(layout.join(data.b, data.h, ub, infinity, origin)),
        *(_prices(data, layout) if layout.soft_sides else ()),
    )


def pressed(data: Data) -> Float[Array, " n"] | None:
    """The side of the hard bound at which an infinite cost fixes each variable, or else zero.

    It is None for a problem without bounds.
    """
    if data.lb is None and data.ub is None:
        return None
    side, layout = pressed_side(data.c, *_bounds(data)), Layout.of(data)
    if not layout.soft_sides:
        return side
    return jnp.where(layout.split(_prices(data, layout)[0])[2] == jnp.inf, side, 0)


def _bounds(data: Data) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    far = jnp.full_like(data.c, jnp.inf)
    return -far if data.lb is None else data.lb, far if data.ub is None else data.ub


def crossed(given: Stacked) -> Bool[Array, " k"]:
    """The soft constraints whose lower limit exceeds their upper one."""
    lower, upper = given.lower, given.upper
    return given.soft & (lower > upper) & (lower < jnp.inf) & (upper > -jnp.inf)


def price_of_crossing(data: Data) -> Scalar | float:
    if len(Layout.of(data).soft_sides) < 2:
        return 0.0
    given = stack_as_given(data)
    return given.price(jnp.where(crossed(given), given.lower - given.upper, 0))


def _prices(data: Data, layout: Layout) -> tuple[Float[Array, " k"], Float[Array, " k"] | None]:
    """The caps and the stiffness. Beside one penalty the other is 0; an infinite one is hard."""
    infinity = jnp.array(jnp.inf, data.c.dtype)
    given = vars(data).get
    linear = [given("penalty"), given("box_penalty")]
    quadratic = [given("quadratic_penalty"), given("box_quadratic_penalty")]
    for block, weights in enumerate(quadratic):
        if linear[block] is None and weights is not None:
            linear[block] = jnp.zeros_like(weights)
    caps = with_infinities(layout.join(None, linear[0], linear[1], infinity, data.l1))
    if all(weights is None for weights in quadratic):
        return caps, None
    zero = jnp.zeros_like(infinity)
    stiffness = with_infinities(layout.join(None, quadratic[0], quadratic[1], zero))
    hard = (jnp.maximum(caps, stiffness) == jnp.inf) & (jnp.minimum(caps, stiffness) >= 0)
    return jnp.where(hard, jnp.inf, caps), jnp.where(hard, 0, stiffness)
