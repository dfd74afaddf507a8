"""The form for accelerators, judged by its answers on a CPU and by its program."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from numpy.testing import assert_allclose, assert_array_equal

import jaxqp

from . import oracle, planted
from .programs import compiled_text, loop_bodies

LOCK_STEP = jaxqp.DualActiveSet(batching="lock_step")
PROBLEM, _ = planted.regular(np.random.default_rng(0))


def loss(problem, solver=None, **options):
    solution = jaxqp.solve(**problem, solver=solver, **options)
    return jnp.sum(solution.x**2), solution


def shaped(**shapes):
    return {name: jax.ShapeDtypeStruct(shape, float) for name, shape in shapes.items()}


def test_it_agrees_with_the_sequential_form():
    cases = planted.mixed(5, 60)
    rng = np.random.default_rng(2)
    easy = [planted.regular(rng, n=6, p=2, m=8)[0] for _ in range(20)]
    problems = planted.batch([*easy, *(case.problem for case in cases)])
    gradient = jax.jit(jax.grad(loss, has_aux=True))
    (one_by_one, first), (together, second) = (gradient(problems, s) for s in (None, LOCK_STEP))
    assert_array_equal(first.status, second.status)
    assert oracle.tally(cases, second[20:]) == {"right": 60}
    assert_array_equal(first.steps[:20], second.steps[:20])
    assert_allclose(first.x[:20], second.x[:20], atol=1e-11)
    for key in problems:
        assert_allclose(one_by_one[key][:20], together[key][:20], rtol=1e-8, atol=1e-9)


def test_shared_rows_are_not_copied_for_each_member():
    def scratch(n):
        problem = shaped(Q=(n, n), c=(4096, n), G=(1000, n), h=(4096, 1000))
        lowered = jax.jit(lambda p: jaxqp.solve(**p, solver=LOCK_STEP).x).lower(problem)
        return lowered.compile().memory_analysis().temp_size_in_bytes

    assert scratch(80) - scratch(40) < 4096 * 1000 * 40 * 8


def test_a_step_takes_few_launches():
    solver = jaxqp.DualActiveSet(batching="lock_step", fallback=False)
    problem = shaped(Q=(64, 10, 10), c=(64, 10), G=(64, 20, 10), h=(64, 20))
    text = compiled_text(lambda p: jaxqp.solve(**p, solver=solver).x, problem)
    # The step is the loop that picks a constraint, by a reduction with several results.
    (step,) = (body for body in loop_bodies(text) if re.search(r"= \(s32\[64\].* fusion\(", body))
    assert 10 < step.count(" fusion(") + step.count(" copy(") <= 35


def test_batching_also_governs_a_single_problem():
    for solver, factors_by_library in ((LOCK_STEP, True), (jaxqp.DualActiveSet(), False)):
        lowered = jax.jit(lambda p, s: jaxqp.solve(**p, solver=s).x).lower(PROBLEM, solver)
        assert ("potrf" in lowered.as_text()) == factors_by_library


@pytest.mark.parametrize(("platform", "dtype"), [("cuda", np.float32), ("tpu", np.float64)])
def test_solve_and_gradient_export_for_accelerators(platform, dtype):
    problem = jax.tree.map(dtype, PROBLEM | dict(c=np.ones((4, 5)), penalty=np.ones(6)))
    function = jax.jit(jax.value_and_grad(lambda problem: loss(problem, smoothing=0.1)[0]))
    text = export.export(function, platforms=[platform])(problem).mlir_module()
    assert "stablehlo.while" in text and "xla_cpu_small_call" not in text
    assert "bitcast_convert" not in text
    assert ("xf64>" in text) == (dtype == np.float64)  # in arrays: a Python float is a wide scalar
    calls = set(re.findall(r"stablehlo.custom_call @(\w+)", text))
    assert all("potrf" in call or "trsm" in call for call in calls)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
