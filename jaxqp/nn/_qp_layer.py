"""A layer that learns a whole quadratic program."""

import numbers

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._backend.form import full_precision
from .._methods.base import Method
from .._model.shapes import refuse_if_too_large
from .._solve import QP, read_barrier, read_method
from ._base import Layer

# The least curvature and the least slack. Both also grow with the parameters, to outlast rounding.
# Saved layers depend on this value.
FLOOR = 1e-3


class QPLayer(Layer):
    """Maps c to the minimiser of `x'Qx/2 + c'x` with `A x = b` and `G x <= h`, all five learned.

    Whatever values the leaves take, Q is positive definite and `point` is strictly feasible:

        Q = root root' + FLOOR (I + diag(root root'))
        b = A point
        h = G point + softplus(margin) + FLOOR (1 + |G| |point|)

    The leaves, in the order in which they are saved, are `root`, `A`, `G`, `point` and `margin`.
    After Amos and Kolter, "OptNet: Differentiable Optimization as a Layer in Neural Networks"
    (2017).

    Args:
        n: the number of variables, which is the size of the input and of the output.
        n_equalities: the number of rows of A.
        n_inequalities: the number of rows of G.
        key: draws the first A and G. Q starts near the identity.
        solver, smoothing: as for `jaxqp.solve`.
        dtype: of the leaves; JAX's default float unless given.

    >>> layer = QPLayer(3, n_equalities=1, key=jax.random.key(0))
    >>> x = layer(jnp.array([1.0, -2.0, 0.5]))
    >>> x.shape, bool(jnp.allclose(layer.A @ x, layer.b, atol=1e-5))
    ((3,), True)
    """

    root: Float[Array, "n n"]
    A: Float[Array, "p n"]
    G: Float[Array, "m n"]
    point: Float[Array, " n"]
    margin: Float[Array, " m"]

    def __init__(
        self,
        n: int,
        n_equalities: int = 0,
        n_inequalities: int = 0,
        *,
        key: PRNGKeyArray,
        solver: Method | None = None,
        smoothing: float = 0.0,
        dtype: DTypeLike = float,
    ):
        _check_count("n", n, least=1)
        _check_count("n_equalities", n_equalities, least=0)
        _check_count("n_inequalities", n_inequalities, least=0)
        for name, count in dict(Q=n, A=n_equalities, G=n_inequalities).items():
            refuse_if_too_large(name, (int(count), int(n)))
        read_barrier(smoothing, dtype)
        rows = jax.random.normal(key, (n_equalities + n_inequalities, n), dtype) / n**0.5
        self.root = jnp.eye(n, dtype=dtype)
        self.A, self.G = rows[:n_equalities], rows[n_equalities:]
        self.point = jnp.zeros(n, dtype)
        self.margin = jnp.zeros(n_inequalities, dtype)
        self.solver, self.smoothing = read_method(solver), float(smoothing)

    @property
    def Q(self) -> Float[Array, "n n"]:
        return _definite(self.root)

    @property
    @full_precision
    def b(self) -> Float[Array, " p"]:
        return self.A @ self.point

    @property
    def h(self) -> Float[Array, " m"]:
        return _loose_limits(self.G, self.point, self.margin)

    def qp(self, input: Float[ArrayLike, "*batch n"]) -> QP:
        return QP(self.Q, input, A=self.A, b=self.b, G=self.G, h=self.h)


# Jitted, so that an eager call compiles one program for each and sends no constant to the device.
@jax.jit
@full_precision
def _definite(root: Float[Array, "n n"]) -> Float[Array, "n n"]:
    square = root @ root.T
    return square + FLOOR * jnp.diag(1 + jnp.diag(square))


@jax.jit
@full_precision
def _loose_limits(
    G: Float[Array, "m n"], point: Float[Array, " n"], margin: Float[Array, " m"]
) -> Float[Array, " m"]:
    least = FLOOR * (1 + jnp.abs(G) @ jnp.abs(point))
    return G @ point + jax.nn.softplus(margin) + least


def _check_count(name: str, count: object, least: int) -> None:
    if not isinstance(count, numbers.Integral) or int(count) < least:
        raise ValueError(f"{name} must be a whole number, at least {least}, not {count!r}.")
