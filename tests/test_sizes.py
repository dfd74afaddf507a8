"""A CPU kernel takes other forms as n grows: sums or products, padded or not, unrolled or not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqp

from . import oracle, planted

pytestmark = pytest.mark.filterwarnings("ignore::jaxqp.SolveWarning")


@pytest.mark.parametrize("n", [9, 18])
def test_padding_changes_no_verdict_and_no_derivative(n):
    rng, sizes = np.random.default_rng(n), dict(n=n, p=2, m=n + 3)
    cases = planted.mixed(n, 60, **sizes)
    regular = [planted.regular(rng, **sizes, rank=rank)[0] for rank in (n, n, n - 2, n - 2)]
    problems = planted.batch([case.problem for case in cases] + regular)

    @jax.jit
    def move(problems, direction):
        def solve(problems):
            solution = jaxqp.solve(**problems)
            return solution.x[len(cases) :], solution

        return jax.jvp(solve, (problems,), (direction,), has_aux=True)

    direction = {name: np.zeros_like(array) for name, array in problems.items()}
    for name in ("c", "b", "G"):
        direction[name] = rng.standard_normal(problems[name].shape)
    _, tangent, solution = move(problems, direction)
    assert oracle.tally(cases, solution[: len(cases)]) == {"right": len(cases)}
    expected = oracle.central_difference(lambda p: move(p, direction)[0], problems, direction)
    assert jnp.abs(tangent).max() > 0.1
    assert_allclose(tangent, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.usefixtures("on_cpu")
def test_a_large_batch_runs_as_one_kernel(tmp_path):
    """XLA may ignore the marker, and then dispatches each operation, which a profile shows."""
    batch, solver = 4096, jaxqp.DualActiveSet(fallback=False)
    problem = dict(Q=np.eye(4), c=np.ones((batch, 4)), G=np.ones((batch, 32, 4)), h=-np.ones(32))
    solve = jax.jit(lambda problem: jaxqp.solve(**problem, solver=solver)).lower(problem).compile()
    with jax.profiler.trace(tmp_path):
        assert solve(problem).success.all()
    (path,) = tmp_path.rglob("*.xplane.pb")
    planes = jax.profiler.ProfileData.from_file(str(path)).planes
    names = [event.name for plane in planes for line in plane.lines for event in line.events]
    assert any("call" in name for name in names)
    assert sum("fusion" in name for name in names) < batch
