"""`solve` under JAX's transformations."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from numpy.testing import assert_allclose, assert_array_equal

import jaxqp

from . import oracle, planted
from .programs import compiled_text

PROBLEM, _ = planted.regular(np.random.default_rng(0))
COSTS = np.random.default_rng(1).standard_normal((4, 5))


def test_nested_vmap_with_different_arrays_shared_at_each_level():
    def one(G, c):
        return jaxqp.solve(**PROBLEM | dict(G=G, c=c))

    rows = PROBLEM["G"] * np.array([1.0, 0.99])[:, None, None]
    solutions = jax.jit(jax.vmap(jax.vmap(one, (0, None)), (None, 1)))(rows, COSTS.T)
    for i, j in np.ndindex(4, 2):
        member = jax.tree.map(lambda leaf: leaf[i, j], solutions)  # noqa: B023
        oracle.assert_optimal(PROBLEM | dict(G=rows[j], c=COSTS[i]), member)


def test_an_exported_solve_runs():
    exported = export.export(jax.jit(lambda c: jaxqp.solve(**PROBLEM | dict(c=c)).x))(COSTS)
    assert ("xla_cpu_small_call" in exported.mlir_module()) == (exported.platforms == ("cpu",))
    planted_cost = np.broadcast_to(PROBLEM["c"], COSTS.shape)
    _, optimum = planted.regular(np.random.default_rng(0))
    assert_allclose(exported.call(planted_cost), [optimum] * 4, atol=1e-12)


def test_an_export_takes_any_batch_size_in_float32():
    with jax.enable_x64(False):
        costs = jax.ShapeDtypeStruct(export.symbolic_shape("batch, 2"), np.float32)
        gradient = jax.grad(lambda c: jaxqp.solve(2, c, ub=1).objective.sum())
        exported = export.export(jax.jit(gradient))(costs)
        found = exported.call(np.float32([[1, -4]] * 3))
    # Only a CPU computes float32 data in float64.
    assert_allclose(found, [[-0.5, 1]] * 3, rtol=0 if exported.platforms == ("cpu",) else 2e-7)


@pytest.mark.usefixtures("on_cpu")
def test_a_shared_cost_is_factored_outside_the_loop_over_the_batch():
    def scope_of_the_factoring(problem):
        solver = jaxqp.DualActiveSet(fallback=False)
        text = compiled_text(lambda p: jaxqp.solve(**p, solver=solver).x, problem)
        return re.search(r'op_name="([^"]*?)jit\(_factor_cost\)', text)[1]

    assert "while" not in scope_of_the_factoring(PROBLEM | dict(c=COSTS))
    assert "while" in scope_of_the_factoring(PROBLEM | dict(Q=np.stack([PROBLEM["Q"]] * 4)))


def test_float32_is_right_to_the_last_bit_and_leaves_the_settings_alone():
    """Q has a condition of 1e5, and entries that float32 holds exactly."""
    Q, c = np.array([[1, 1], [1, 1 + 2.0**-15]]), np.array([[1.0, 0.75], [0.5, 1]])
    with jax.enable_x64(False):

        def first_entry(c):
            return jaxqp.solve(np.float32(Q), c, G=[1, 1], h=10).x[0]

        x, slopes = jax.jit(jax.vmap(jax.value_and_grad(first_entry)))(np.float32(c))
        assert x.dtype == np.float32 and not jax.config.jax_enable_x64
    assert_allclose(x, -np.linalg.solve(Q, c.T)[0], rtol=2e-7)
    assert_allclose(slopes, [-np.linalg.inv(Q)[0]] * 2, rtol=2e-7)


@pytest.mark.filterwarnings("error")
def test_a_local_x64_mode_under_jit_of_vmap_of_grad():
    def minimum(c):
        with jax.enable_x64(True):
            solution = jaxqp.solve(2, c.astype(float), G=[1, 1], h=1)
            return solution.objective.astype(jnp.float32)

    with jax.enable_x64(False):
        gradients = jax.jit(jax.vmap(jax.grad(minimum)))(np.float32([[-4, -2], [2, 2]]))
    assert_allclose(gradients, [[1, 0], [-1, -1]], atol=1e-7)


def test_the_hessian_of_a_vector():
    hessian = jax.hessian(lambda c: jaxqp.solve(1, c, G=[1, 1], h=1).x)(jnp.array([-3.0, -1]))
    assert_array_equal(hessian, np.zeros((2, 2, 2)))


def test_an_empty_batch():
    solution = jaxqp.solve(**PROBLEM | dict(c=np.zeros((0, 5))))
    assert solution.x.shape == (0, 5) and solution.status.shape == (0,)


def test_a_warm_start_rides_through_scan():
    def step(previous, c):
        solution = jaxqp.solve(**PROBLEM | dict(c=c), warm_start=previous)
        return solution, solution

    costs = np.repeat(COSTS, 2, axis=0)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: jaxqp.solve(**PROBLEM)))
    _, solutions = jax.lax.scan(step, blank, costs)
    oracle.assert_optimal(planted.batch([PROBLEM | dict(c=c) for c in costs]), solutions)
    assert solutions.steps[0] > 0 and not solutions.steps[1::2].any()
