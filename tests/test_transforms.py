"""`solve` under JAX's transformations, in both forms of batching."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from numpy.testing import assert_allclose, assert_array_equal

import jaxqp

from . import oracle, planted

PROBLEM, _ = planted.regular(np.random.default_rng(0))
COSTS = np.random.default_rng(1).standard_normal((4, 5))


def loss(problem, solver=None):
    solution = jaxqp.solve(**problem, solver=solver)
    return jnp.sum(solution.x**2), solution


def test_nested_vmap_with_different_arrays_shared_at_each_level():
    def one(G, c):
        return jaxqp.solve(**PROBLEM | dict(G=G, c=c))

    rows = PROBLEM["G"] * np.array([1.0, 0.99])[:, None, None]
    solutions = jax.jit(jax.vmap(jax.vmap(one, (0, None)), (None, 1)))(rows, COSTS.T)
    for i, j in np.ndindex(4, 2):
        member = jax.tree.map(lambda leaf: leaf[i, j], solutions)  # noqa: B023
        oracle.assert_optimal(PROBLEM | dict(G=rows[j], c=COSTS[i]), member)


def test_lock_step_agrees_with_sequential():
    cases = planted.mixed(5, 60)
    rng = np.random.default_rng(2)
    easy = [planted.regular(rng, n=6, p=2, m=8)[0] for _ in range(20)]
    problems = planted.batch([*easy, *(case.problem for case in cases)])
    gradient = jax.jit(jax.grad(loss, has_aux=True))
    (one_by_one, first), (together, second) = (
        gradient(problems, jaxqp.DualActiveSet(batching=form))
        for form in ("sequential", "lock_step")
    )
    assert_array_equal(first.status, second.status)
    assert oracle.tally(cases, jax.tree.map(lambda leaf: leaf[20:], second)) == {"right": 60}
    assert_array_equal(first.steps[:20], second.steps[:20])
    assert_allclose(first.x[:20], second.x[:20], atol=1e-11)
    for key in problems:
        assert_allclose(one_by_one[key][:20], together[key][:20], rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_solve_and_gradient_export_for_accelerators(platform):
    problem = jax.tree.map(jnp.float32, PROBLEM | dict(c=COSTS))
    function = jax.jit(lambda problem: jax.value_and_grad(lambda p: loss(p)[0])(problem))
    text = export.export(function, platforms=[platform])(problem).mlir_module()
    assert "stablehlo.while" in text
    assert "stablehlo.custom_call" not in text and "xla_cpu_small_call" not in text
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_an_exported_solve_runs():
    exported = export.export(jax.jit(lambda c: jaxqp.solve(**PROBLEM | dict(c=c)).x))(COSTS)
    assert "xla_cpu_small_call" in exported.mlir_module()
    planted_cost = np.broadcast_to(PROBLEM["c"], COSTS.shape)
    _, optimum = planted.regular(np.random.default_rng(0))
    assert_allclose(exported.call(planted_cost), [optimum] * 4, atol=1e-12)


def test_a_shared_cost_is_factored_outside_the_loop_over_the_batch():
    def factored_per_problem(problem):
        def search(jaxpr, in_batch):
            for equation in jaxpr.eqns:
                if equation.params.get("name") == "_take_cost":
                    yield in_batch
                inside = in_batch or equation.primitive.name == "scan"
                for value in jax.tree.leaves(equation.params):
                    inner = getattr(value, "jaxpr", value)
                    yield from search(inner, inside) if hasattr(inner, "eqns") else ()

        solver = jaxqp.DualActiveSet(batching="sequential")
        return set(
            search(jax.make_jaxpr(lambda p: jaxqp.solve(**p, solver=solver))(problem), False)
        )

    assert factored_per_problem(PROBLEM | dict(c=COSTS)) == {False}
    assert factored_per_problem(PROBLEM | dict(Q=np.stack([PROBLEM["Q"]] * 4))) == {True}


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
