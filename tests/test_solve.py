"""The front door: answers known by hand, optional blocks, broadcasting and dtypes."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxqp

from . import oracle, planted


def test_every_field_of_a_solution_worked_by_hand():
    # The point nearest (4, 4, -3, 0) with x0 + x1 <= 2, x2 >= -1 and x3 = 1.
    solution = jaxqp.solve(
        np.eye(4),
        [-4, -4, 3, 0],
        A=[0, 0, 0, 1],
        b=1,
        G=[[1, 1, 0, 0], [1, 0, 0, 0]],
        h=[2, 9],
        lb=-1,
    )
    assert solution.status == jaxqp.Status.SOLVED and solution.success
    assert_allclose(solution.x, [1, 1, -1, 1])
    assert_allclose(solution.objective, -9)
    assert_allclose(solution.y, [-1])
    assert_allclose(solution.z, [3, 0])
    assert_allclose(solution.z_box, [0, 0, -2, 0])
    assert_array_equal(solution.active, [1, 0])
    assert_array_equal(solution.active_box, [0, 0, -1, 0])
    assert solution.steps == 2
    assert max(jax.tree.leaves(solution.residuals)) < 1e-14
    assert not any(part.any() for part in jax.tree.leaves(solution.certificate))


@pytest.mark.parametrize("blocks", [(), ("A", "b"), ("G", "h_lower"), ("ub",)], ids=str)
def test_each_block_is_optional(blocks):
    full, _ = planted.regular(np.random.default_rng(0), n=3, p=1, m=4)
    problem = {key: full[key] for key in ("Q", "c", *blocks)}
    solution = jaxqp.solve(**problem)
    oracle.assert_optimal(problem, solution)
    assert solution.y.shape == (1 * ("A" in blocks),)
    assert solution.z.shape == solution.active.shape == (4 * ("G" in blocks),)
    assert solution.z_box.shape == solution.active_box.shape == (3,)


def test_leading_axes_broadcast():
    rng = np.random.default_rng(1)
    problem, _ = planted.regular(rng)
    Q = problem["Q"] * np.array([1.0, 3.0])[:, None, None, None]
    c, h = rng.standard_normal((3, 5)), problem["h"] + rng.random((2, 3, 6))
    solution = jaxqp.solve(**problem | dict(Q=Q, c=c, h=h))
    assert solution.x.shape == (2, 3, 5) and solution.status.shape == (2, 3)
    for i, j in np.ndindex(2, 3):
        member = jax.tree.map(lambda leaf: leaf[i, j], solution)  # noqa: B023
        oracle.assert_optimal(problem | dict(Q=Q[i, 0], c=c[j], h=h[i, j]), member)


def test_a_larger_float32_batch_stays_in_float32_under_strict_promotion():
    rng = np.random.default_rng(2)
    problems, optima = zip(*(planted.regular(rng, n=40, p=5, m=50) for _ in range(8)), strict=True)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        solution = jaxqp.solve(**planted.batch(problems, np.float32))
    assert solution.success.all()
    assert_allclose(solution.x, optima, atol=1e-3)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(solution)} == {"float32", "int32"}


def test_eager_calls_do_not_compile_again(caplog):
    problem, _ = planted.regular(np.random.default_rng(0), n=3, p=1, m=4)
    jaxqp.solve(problem["Q"], problem["c"], ub=problem["ub"])
    with jax.log_compiles():
        jaxqp.solve(2 * problem["Q"], -problem["c"], ub=problem["ub"], solver=jaxqp.DualActiveSet())
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(0.0)
        assert "Compiling" in caplog.text


def test_import_changes_no_setting_and_needs_no_extra():
    program = (
        "import sys, jax, equinox; before = dict(jax.config.values); import jaxqp;"
        "assert before.items() <= jax.config.values.items();"
        "assert not {'matplotlib', 'optax'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True, timeout=120)
