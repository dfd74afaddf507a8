"""Every front door lowers with few keywords and with many, and with a batch that is sharded."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxqp
from jaxqp.compat import jaxopt, qpax

BATCH, N, WIDE = 4, 3, 32
MESH = jax.make_mesh((2,), ("batch",), axis_types=(AxisType.Explicit,))
SPLIT = NamedSharding(MESH, PartitionSpec("batch"))
PLANT = np.array([[1, 0.1], [0, 1]]), np.array([[0], [0.1]])
Q, A, b, G, h = np.eye(N), np.ones((1, N)), np.ones(1), -np.eye(N), np.zeros(N)
C, D = np.ones((1, 2)), np.ones((1, 1))


def hard(n):
    rows = np.arange(2.0 * n).reshape(2, n) % 3
    return dict(A=np.ones(n), b=1.0, G=rows, h=np.ones(2), h_lower=-np.ones(2), lb=-1.0, ub=1.0)


def everything(n):
    return hard(n) | dict(l1=1.0, penalty=3.0, quadratic_penalty=3.0, smoothing=0.1)


EVERY_CONTROL = dict(u_lb=-1.0, u_ub=1.0, x_lb=-2.0, x_ub=2.0, penalty=5.0, quadratic_penalty=5.0)
EVERY_CONTROL |= dict(C=C, D=D, h=1.0, h_lower=-1.0, row_penalty=2.0, S=0.01 * C.T, q=C[0], r=D[0])
EVERY_CONTROL |= dict(offset=C[0], Q_final=np.eye(2), smoothing=0.1)


def plan(x0, horizon, **given):
    return jaxqp.solve_mpc(*PLANT, 1, 0.1, x0, horizon=horizon, **given)


def qp(c):
    return jaxqp.QP(Q, c, A=A, b=b, G=G, h=h)


def edited(c):
    solved = jaxqp.SolvedQP(qp(c)).add_constraint(c, h=1.0)
    return solved.solution.x


def osqp(c):
    return jaxopt.OSQP().run(None, (Q, c), (A, b), (G, h)).params.primal


def box_osqp(c):
    return jaxopt.BoxOSQP().run(None, (Q, c), G, (h - 1, h)).params.primal[0]


def relaxed(c):
    return qpax.relax_qp(Q, c, A, b, G, h, c, c, c, b)[0]


# Each case: the length of one member's vector, and a function of a batch of those.
NO_KEYWORDS = {
    "dense": (N, lambda c: jaxqp.solve(Q, c).x),
    "least squares": (N, lambda s: jaxqp.solve_least_squares(Q, s).x),
    "diagonal": (WIDE, lambda c: jaxqp.solve(np.ones(WIDE), c).x),
    "plan": (2, lambda x0: plan(x0, 8).u),
}
SHARDED = {
    "dense": (N, lambda c: jaxqp.solve(Q, c, **everything(N)).x),
    "least squares": (N, lambda s: jaxqp.solve_least_squares(Q, s, lb=0).x),
    "low rank": (
        WIDE,
        lambda c: jaxqp.solve(jaxqp.LowRank(np.ones((WIDE, 2)), 1.0), c, **everything(WIDE)).x,
    ),
    "short plan": (2, lambda x0: plan(x0, 8, u_lb=-1.0).u),
    "long plan": (2, lambda x0: plan(x0, 60, **EVERY_CONTROL).u),
    "warm plan": (2, lambda x0: plan(x0, 4, u_ub=1, warm_start=plan(x0, 4, u_ub=1).shifted()).u),
    "dense plan": (2, lambda x0: plan(x0, 2, x_ub=1, penalty=1, solver=jaxqp.DualActiveSet()).u),
    "edit": (N, edited),
    "path": (N, lambda c: jaxqp.solve_path(qp(c), dc=c)(0.5).x),
    "sensitivity": (N, lambda c: jaxqp.sensitivity(qp(c)).dx_dc),
    "trace": (N, lambda c: jaxqp.trace(qp(c)).x),
    "complementarity": (N, lambda q: jaxqp.solve_lcp(Q, q).z),
    "piecewise": (N, lambda c: jaxqp.solve_piecewise(c, A=Q, b=h, lb=0).x),
    "projection": (N, jaxqp.nn.Projection(lb=0)),
    "layer": (N, lambda c: jaxqp.nn.QPLayer(N, n_equalities=1, key=jax.random.key(0))(c)),
    "qpax": (N, lambda c: qpax.solve_qp(Q, c, A, b, G, h)[1]),
    "qpax, mapped": (N, jax.vmap(lambda c: qpax.solve_qp_primal(Q, c, A, b, G, h))),
    "qpax, elastic": (N, lambda c: qpax.solve_qp_elastic(Q, c, G, h, 1.0)[1]),
    "qpax, relaxed": (N, relaxed),
    "OSQP": (N, jax.vmap(osqp)),
    "BoxOSQP": (N, jax.vmap(box_osqp)),
    "BoxCDQP": (N, jax.vmap(lambda c: jaxopt.BoxCDQP().run(c, (Q, c), (h, h + 1)).params)),
    "EqualityConstrainedQP": (
        N,
        jax.vmap(lambda c: jaxopt.EqualityConstrainedQP().run(None, (Q, c), (A, b)).params.primal),
    ),
}
# A kernel is slow to lower. The other cases have no kernel of their own, and are only traced.
LOWERED = {"dense", "least squares", "low rank", "short plan", "long plan", "edit", "path"}
LOWERED |= {"sensitivity", "trace", "complementarity", "piecewise"}


def with_gradient(function):
    def loss(vectors):
        answer = function(vectors)
        return jnp.sum(answer**2), answer

    return jax.jit(jax.grad(loss, has_aux=True))


@pytest.mark.parametrize("door", NO_KEYWORDS)
def test_no_keyword_is_needed(door):
    size, function = NO_KEYWORDS[door]
    gradient, answer = with_gradient(function).lower(np.ones((BATCH, size))).out_info
    assert gradient.shape == (BATCH, size) and answer.shape[0] == BATCH


@pytest.mark.parametrize("door", SHARDED)
def test_answers_and_gradients_are_sharded_like_the_batch(door):
    size, function = SHARDED[door]
    with jax.set_mesh(MESH):
        traced = with_gradient(function).trace(jax.device_put(np.ones((BATCH, size)), SPLIT))
        if door in LOWERED:
            traced.lower()
    for result in traced.jaxpr.out_avals:
        assert result.shape[0] == BATCH and result.sharding.spec[0] == "batch"


@pytest.mark.parametrize("door", SHARDED)
def test_the_mesh_need_not_be_set(door):
    size, function = SHARDED[door]
    answer = jax.eval_shape(function, jax.device_put(np.ones((BATCH, size)), SPLIT))
    assert answer.shape[0] == BATCH


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_sharded_batch_of_plans_outside_jit(dtype):
    """With x1 = x0 + u, the best u is -x0 / 2 until it meets its limit."""
    x0 = jax.device_put(np.array([[-1], [1], [2], [8]], dtype), SPLIT)
    found = jaxqp.solve_mpc(1, 1, 1, 1, x0, horizon=1, u_lb=-2).u
    assert found.sharding.is_equivalent_to(SPLIT, 3) and found.dtype == dtype
    np.testing.assert_allclose(np.asarray(found).ravel(), [0.5, -0.5, -1, -2], rtol=1e-6)


def test_a_sharded_batch_is_edited_followed_and_ranged_outside_jit():
    c = np.random.default_rng(0).standard_normal((BATCH, N))
    problem = jaxqp.QP(Q, jax.device_put(c, SPLIT), lb=0)
    options = dict(solver=jaxqp.DualActiveSet(fallback=False))  # which compiles sooner
    for found, expected in [
        (jaxqp.SolvedQP(problem, **options).update(lb=-0.5).solution.x, np.maximum(-c, -0.5)),
        (jaxqp.solve_path(problem, dc=1, **options)(0.5).x, np.maximum(-c - 0.5, 0)),
        (jaxqp.sensitivity(problem, **options).dx_dc, -Q * (c < 0)[:, None]),
    ]:
        assert found.sharding.is_equivalent_to(SPLIT, found.ndim)
        np.testing.assert_allclose(found, expected, atol=1e-12)
