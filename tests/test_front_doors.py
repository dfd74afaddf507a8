"""With default settings, a front door gives the right answer, NaN, or a quick and clear refusal."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

import jaxqp
from jaxqp.compat import jaxopt, qpax
from jaxqp.nn import Projection, QPLayer

pytestmark = pytest.mark.filterwarnings("ignore::jaxqp.SolveWarning")
PLANT = dict(A=np.array([[1, 0.1], [0, 1]]), B=np.array([[0.005], [0.1]]), Q=[10, 1], R=0.1)


def with_gradient(function, *arrays):
    """The cotangent of a failed member is NaN, as that of any square is."""

    def loss(arrays):
        answer = function(*arrays)
        return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(answer)) / 2, answer

    return jax.jit(jax.grad(loss, has_aux=True))(arrays)


def test_a_projection_onto_nothing_is_nan_and_leaves_shared_gradients_alone():
    layer = Projection(G=[[1, 1], [-1, -1]], h=[1, -2])
    v, G, h = np.float32([3, 0]), np.float32([[1, 1], [-1, -1]]), np.float32([[1, -2], [1, 0]])
    (dv, dG, dh), x = with_gradient(lambda v, G, h: layer(v, G=G, h=h), v, G, h)
    assert_allclose(x, [[np.nan, np.nan], [2, -1]], atol=1e-6)
    assert_allclose(dv, [1.5, -1.5], atol=1e-6)
    assert_allclose(dG, [[-2.5, 2], [0, 0]], atol=1e-6)
    assert_allclose(dh, [[0, 0], [0.5, 0]], atol=1e-6)


def test_a_layer_gives_nan_for_a_failure_and_its_solve_a_finite_point():
    layer, c = QPLayer(2, key=jax.random.key(0)), np.array([[1, np.nan], [1, 2]])
    x, solution = layer(c), layer.solve(c)
    assert solution.status_name.tolist() == ["INVALID_INPUT", "SOLVED"]
    assert np.isnan(x[0]).all() and np.isfinite(solution.x).all()
    assert_array_equal(x[1], solution.x[1])


@pytest.mark.parametrize("solver", [jaxopt.EqualityConstrainedQP, jaxopt.CvxpyQP])
def test_a_drop_in_without_a_state_gives_nan_for_a_failure(solver):
    Q = np.array([np.diag([1.0, -1]), np.eye(2)])
    (dQ, db), (x, y, _) = with_gradient(
        lambda Q, b: solver().run(None, (Q, np.zeros(2)), (np.eye(1, 2), b)).params, Q, np.ones(1)
    )
    assert_allclose(x, [[np.nan, np.nan], [1, 0]], atol=1e-14)
    assert_allclose(y, [[np.nan], [-1]])
    assert_allclose(db, [2])
    assert not dQ[0].any()


def test_qpax_gives_nan_unless_it_has_a_point_of_least_violation():
    Q, G = np.array([[[1.0]], [[-1.0]], [[1.0]]]), np.array([[1.0], [-2.0]])
    h = np.array([[1.0, 2], [1, 2], [1, -4]])
    assert_allclose(qpax.solve_qp_primal(Q, [-3], None, None, G, h), [[1], [np.nan], [2]])
    assert_allclose(qpax.solve_qp_elastic_primal(Q, [-3], G, h, 9), [[1], [np.nan], [2]])


@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-10), (np.float32, 1e-5)])
def test_without_limits_a_plan_is_the_regulators(dtype, tol):
    A, B = PLANT["A"], PLANT["B"]
    final = scipy.linalg.solve_discrete_are(A, B, np.diag(PLANT["Q"]), [[PLANT["R"]]])
    gain = np.linalg.solve(PLANT["R"] + B.T @ final @ B, B.T @ final @ A)
    given = {name: np.asarray(a, dtype) for name, a in (PLANT | dict(Q_final=final)).items()}

    def first_input(x0):
        return jaxqp.solve_mpc(**given, x0=x0, horizon=8).u[0, 0]

    u, slopes = jax.jit(jax.value_and_grad(first_input))(np.array([2, 1], dtype))
    assert_allclose(u, -gain[0] @ [2, 1], rtol=tol)
    assert_allclose(slopes, -gain[0], rtol=tol)


def test_a_cart_that_rests_at_its_goal_stays_there():
    goals = np.array([[2.0, 0], [-1, 0]])
    q = -goals * PLANT["Q"]

    def moved(**costs):
        plan = jaxqp.solve_mpc(**PLANT, x0=goals, horizon=2, u_lb=-9, **costs)
        return np.abs(plan.x - goals[:, None]).max()

    assert moved(q=q[:, None]) < 1e-12
    assert moved(q=q[:, None], q_final=0 * q) > 0.01
    assert moved(q=q[:, None], Q_final=0) < 1e-12  # a final cost of its own has no pull


@pytest.mark.parametrize(
    ("batch", "name", "shape", "as_stages", "as_batch"),
    [
        ((32,), "q", (32, 2), "q[None]", "q[:, None]"),
        ((32,), "A", (32, 2, 2), "A[None]", "A[:, None]"),
        ((3, 32), "u_ub", (32, 1), "u_ub[None, None]", "u_ub[:, None]"),
        ((32, 32), "q", (32, 32, 2), "q[None]", "q[:, :, None]"),
    ],
)
def test_an_axis_that_may_be_stages_or_a_batch_is_refused(batch, name, shape, as_stages, as_batch):
    def read(array, horizon=32):
        given = PLANT | dict(x0=np.ones((*batch, 2)), horizon=horizon) | {name: array}
        return jax.eval_shape(lambda: jaxqp.solve_mpc(**given, u_lb=-1)).u.shape

    with pytest.raises(ValueError, match="stages or the batch") as caught:
        read(np.ones(shape))
    for spelling in as_stages, as_batch:
        assert f"{spelling} " in str(caught.value)
        assert read(eval(spelling, {name: np.ones(shape)})) == (*batch, 32, 1)


@pytest.mark.skipif(sys.platform != "linux", reason="limits the address space")
def test_too_large_an_input_is_refused_before_it_takes_memory():
    program = """
import re, resource, jax, jaxqp, numpy as np, pytest
from scipy import sparse
jax.numpy.ones(1).block_until_ready()
used = 1024 * int(re.search(r"VmSize:\\s*(\\d+)", open("/proc/self/status").read())[1])
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29,) * 2)
n = 100_000
ones, cart = np.ones(n), dict(A=np.eye(2), B=[0, 1], Q=1, R=1, x0=[1, 0], horizon=10_000)
calls = [
    lambda M: jaxqp.solve(M, ones),
    lambda M: jaxqp.solve(1, ones, G=M, h=1),
    lambda M: jaxqp.solve(jaxqp.LowRank(M), ones),
    lambda M: jaxqp.solve_least_squares(M, 1),
    lambda M: jaxqp.nn.Projection(G=M, h=1),
    lambda M: jaxqp.nn.Projection(lb=0)(ones, G=M, h=1),
    lambda M: jaxqp.solve_mpc(M, ones, 1, 1, ones, horizon=5),
    lambda M: jaxqp.solve_mpc(**cart, C=np.ones((n, 2)), h=1),
    lambda M: jaxqp.nn.QPLayer(n, key=jax.random.key(0)),
    lambda M: jaxqp.nn.QPLayer(2_000, 0, n, key=jax.random.key(0)),
]
for matrix in sparse.eye_array(n), np.broadcast_to(1.0, (n, n)):
    for call in calls:
        pytest.raises(ValueError, call, matrix).match("too large")
for call in lambda M: jaxqp.solve_lcp(M, ones), lambda M: jaxqp.solve(1, M):
    pytest.raises(ValueError, call, sparse.eye_array(n)).match("too large")
"""
    root = Path(__file__).parents[1]
    subprocess.run([sys.executable, "-c", program], cwd=root, check=True, timeout=120)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ({"a": np.ones(2)}, "is a dict.*ravel_pytree"),
        ({"a": jnp.ones(2)}, "is a dict.*ravel_pytree"),
        (lambda x: x, "is a function.*matrix"),
        (aslinearoperator(np.eye(2)), "is a MatrixLinearOperator.*matrix"),
        (object(), "is an? object"),
    ],
)
def test_what_is_no_array_is_named(value, message):
    for name, call in (
        ("Q", lambda: jaxqp.solve(value, [1, 2])),
        ("G", lambda: Projection(G=value, h=1)),
        ("A", lambda: jaxqp.solve_mpc(**PLANT | dict(A=value), x0=[1, 0], horizon=3)),
    ):
        with pytest.raises(ValueError, match=f"{name} must hold real numbers, but {message}"):
            call()


def test_a_missing_start_is_named():
    with pytest.raises(ValueError, match="x0 is None, but the plan needs the state to start from"):
        jaxqp.solve_mpc(**PLANT, x0=None, horizon=3)
