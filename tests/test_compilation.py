"""What is compiled and when: the careful path on demand, or not at all, and the cache."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxqp

from . import oracle, planted
from .programs import compilations, compiled_text, kernels

pytestmark = pytest.mark.filterwarnings("ignore::jaxqp.SolveWarning")
DIRECT_ONLY = jaxqp.DualActiveSet(fallback=False)
SIZES = dict(n=4, p=1, m=5)


def easy(count):
    rng = np.random.default_rng(0)
    return [planted.regular(rng, **SIZES)[0] for _ in range(count)]


def loss(problem, solver=None):
    solution = jaxqp.solve(**problem, solver=solver)
    return jnp.sum(solution.x**2), solution


def test_an_eager_call_compiles_the_careful_path_when_it_is_needed_and_once(caplog):
    cases = planted.mixed(0, 40, **SIZES)
    hard = [case.problem for case in cases]
    with jax.log_compiles():
        assert not np.any(np.asarray(jaxqp.solve(**planted.batch(easy(40))).status))
        assert compilations(caplog) == ["kernel"]
        jax.grad(loss, has_aux=True)(planted.batch(easy(40)))
        assert not {"kernel", "_solve_group"} & set(compilations(caplog))
        solution = jaxqp.solve(**planted.batch(hard))
        assert compilations(caplog) == ["_solve_group"]
        jaxqp.solve(**planted.batch(hard[:33]))
        assert compilations(caplog) == ["kernel"]
    assert oracle.tally(cases, solution) == {"right": 40}
    arrays = jax.device_put(planted.batch(hard))
    staged = jax.jit(lambda: jaxqp.solve(**arrays))()  # they have values, yet are staged
    assert_array_equal(staged.status, solution.status)
    assert_allclose(staged.x[solution.success], solution.x[solution.success], rtol=1e-9)


def test_without_fallback_a_claim_is_proved_or_not_made():
    cases = planted.mixed(1, 400, **SIZES)
    with pytest.warns(jaxqp.SolveWarning, match="fallback=False"):
        solution = jaxqp.solve(**planted.batch([c.problem for c in cases]), solver=DIRECT_ONLY)
    verdicts = np.array(oracle.verdicts(cases, solution))
    definite = np.array([np.linalg.eigvalsh(case.plain["Q"])[0] > 1e-6 for case in cases])
    assert "lied" not in verdicts and np.mean(verdicts[definite] == "right") > 0.9
    assert jaxqp.Status.INFEASIBLE in solution.status[definite]
    assert_array_equal(solution.status[verdicts == "refused"], jaxqp.Status.INACCURATE)


@pytest.mark.parametrize(("solver", "ceiling"), [(DIRECT_ONLY, 440), (None, 880)], ids=str)
def test_the_program_for_a_gradient_stays_small(solver, ceiling):
    """The wait for a first answer is in proportion to this count."""
    gradient = jax.grad(lambda problem: loss(problem, solver)[0])
    assert 100 < kernels(compiled_text(gradient, planted.batch(easy(2)))) < ceiling


@pytest.mark.parametrize("batching", ["sequential", "lock_step"])
def test_a_cpu_kernel_asks_for_no_precision_whatever_its_caller_does(batching):
    """XLA would multiply without vectors."""
    solver = jaxqp.DualActiveSet(fallback=False, batching=batching)
    solve = jax.jit(lambda Q, c: jaxqp.solve(Q, c, lb=0, solver=solver).x)
    with jax.default_matmul_precision("highest"):
        text = solve.lower(np.eye(20), np.ones((2, 20))).as_text()
    assert "stablehlo.dot_general" in text and "HIGHEST" not in text


def test_equal_calls_share_one_program():
    def lowered(depth):
        def network(layers, c):
            for layer in layers:
                c = jax.vmap(layer)(c)
            return c.sum()

        layers = [jaxqp.nn.QPLayer(4, 1, 5, key=jax.random.key(k)) for k in range(depth)]
        return jax.jit(jax.grad(network, (0, 1))).lower(layers, np.ones((2, 4))).as_text()

    one, four = lowered(1), lowered(4)
    assert four.count("stablehlo.while") == one.count("stablehlo.while") > 0


HIDDEN_HOOKS = {
    "dce_rules": "del partial_eval.dce_rules",
    # JAX reads this one itself, so it is hidden from jaxqp alone.
    "override_lowering_rules": """
def renamed(self, name):
    if name == "override_lowering_rules" and "jaxqp" in sys._getframe(1).f_globals["__name__"]:
        raise AttributeError(name)
    return object.__getattribute__(self, name)
mlir.LoweringParameters.__getattribute__ = renamed
""",
}


@pytest.mark.parametrize("hook", HIDDEN_HOOKS)
def test_without_a_hook_that_jax_never_promised_there_is_one_warning(hook):
    program = f"""
import sys, warnings, equinox, jax, numpy as np
from jax.interpreters import mlir, partial_eval
warnings.simplefilter("always")
{HIDDEN_HOOKS[hook]}
import jaxqp
solve = lambda c: jaxqp.solve(1, c, lb=0, solver=jaxqp.DualActiveSet(fallback=False)).x.sum()
print(jax.jit(jax.grad(solve))(np.array([[-1.0, 1.0], [1.0, -1.0]])).tolist())
"""
    environment = os.environ | {"PYTHONPATH": str(Path(jaxqp.__file__).parents[1])}
    options = dict(env=environment, capture_output=True, text=True, check=True, timeout=300)
    run = subprocess.run([sys.executable, "-c", program], **options)
    assert eval(run.stdout) == [[-1, 0], [0, -1]]
    assert run.stderr.count(f"RuntimeWarning: This version of JAX has no `{hook}`") == 1


def test_each_phase_has_its_scope():
    text = jax.jit(lambda problem: jaxqp.solve(**problem).x).lower(planted.batch(easy(2)))
    text = text.as_text(debug_info=True)
    assert all(f"{name}/" in text for name in ("prepare", "iterate", "refine", "judge", "advance"))


def test_a_second_process_compiles_nothing(tmp_path):
    program = """
import jax, jax.numpy as jnp, jaxqp
from jax import monitoring
monitoring.register_event_listener(lambda event, **_: print(event))
print(jax.grad(lambda c: jaxqp.solve(1, c, lb=0).x.sum())(jnp.array([-1.0, 1.0])))
"""
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "PYTHONPATH": str(Path(jaxqp.__file__).parents[1]),
    }
    options = dict(env=environment, capture_output=True, text=True, check=True, timeout=300)
    first, second = (subprocess.run([sys.executable, "-c", program], **options) for _ in "12")
    assert "cache_misses" in first.stdout and "cache_hits" in second.stdout
    assert "cache_misses" not in second.stdout
    assert first.stdout.splitlines()[-1] == second.stdout.splitlines()[-1]
