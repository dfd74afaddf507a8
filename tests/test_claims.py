"""Problems that invite a false claim, a wrong derivative or a refusal, with their right answers."""

from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import jaxqp
from jaxqp import Status

from . import oracle, planted

pytestmark = pytest.mark.filterwarnings("ignore::jaxqp.SolveWarning")

DATA = Path(__file__).parents[2] / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="../shared/data is absent")
N, P, M = 6, 2, 8
INF = np.inf


def padded(Q, c, A=(), b=(), G=(), h=(), h_lower=-INF, lb=-INF, ub=INF):
    """In one shape, to share a program. The added rows are zero, and the variables end at 0."""
    n, m = len(c), np.size(h)

    def filled(array, *shape, absent=0.0):
        array = np.reshape(np.array(array, float), (-1, n) if len(shape) == 2 else -1)
        widths = [(0, size - given) for size, given in zip(shape, array.shape, strict=True)]
        return np.pad(array, widths, constant_values=absent)

    problem = dict(Q=filled(Q, N, N) + np.diag(np.arange(N) >= n), c=filled(c, N))
    problem |= dict(A=filled(A, P, N), b=filled(b, P), G=filled(G, M, N))
    problem |= dict(h=filled(h, M, absent=INF), h_lower=filled(np.full(m, h_lower), M, absent=-INF))
    lb, ub = filled(np.full(n, lb), N, absent=-INF), filled(np.full(n, ub), N, absent=INF)
    return problem | dict(lb=lb, ub=ub)


@jax.jit
def compiled(problem, guess):
    return jaxqp.solve(**problem, warm_start=jaxqp.WarmStart(x=guess))


@jax.jit
def solve_batch(problems):
    return jaxqp.solve(**problems)


def solve(Q, c, dtype=np.float64, guess=np.nan, **constraints):
    """The status and x. A guess of NaN is none."""
    problem = {key: value.astype(dtype) for key, value in padded(Q, c, **constraints).items()}
    solution = compiled(problem, np.pad(np.full(len(c), guess, dtype), (0, N - len(c))))
    return Status(int(solution.status)), np.asarray(solution.x, float)[: len(c)]


def assert_solves(expected, atol=1e-9, **problem):
    status, x = solve(**problem)
    assert status == Status.SOLVED
    assert_allclose(x, expected, rtol=0, atol=atol)


def public(name):
    data = np.load(DATA / f"{name}.npz")
    return {key: data[key] for key in ("Q", "c", "A", "b", "G", "h_lower", "h", "lb", "ub")}


@pytest.mark.parametrize(("dtype", "far"), [(np.float32, 1e2), (np.float64, 1e10)])
@pytest.mark.parametrize("at_bound", [False, True])
def test_a_far_guess_does_not_pass_for_an_optimum(dtype, far, at_bound):
    far *= 1e4 if at_bound else 1
    problem = dict(Q=[[1, -1], [-1, 1]], c=[-0.9999, 1.0001], lb=0, ub=far if at_bound else INF)
    assert_solves([0.9999, 0], 1e-6, **problem, dtype=dtype, guess=far)


def test_a_far_guess_does_not_hide_a_contradiction():
    rows = dict(G=[[1, -1], [-1, 1]], h=[-1, -1])
    assert solve(np.zeros((2, 2)), [0, 0], guess=1e16, **rows)[0] == Status.INFEASIBLE


def with_two_conflicting_rows(seed, **options):
    rng, sizes = np.random.default_rng(seed), dict(n=26, p=1, m=1, factors=0, **options)
    cases = [planted.hard(rng, status="INFEASIBLE", **sizes) for _ in range(3000)]
    return cases, solve_batch(planted.batch([case.problem for case in cases]))


def test_rounding_that_is_taken_for_a_pivot_does_not_hide_a_contradiction():
    """With a singular Q, it can send x to 1e16, where a row and its double seem to agree."""
    tally = oracle.tally(*with_two_conflicting_rows(seed=0, orders=0))
    assert tally["lied"] == 0 and tally["refused"] <= 15


def test_no_scaling_hides_a_contradiction():
    _, solution = with_two_conflicting_rows(seed=4, orders=20, always=True)
    assert np.mean(solution.status == Status.INFEASIBLE) > 0.98
    assert set(solution.status.tolist()) <= {Status.INFEASIBLE, Status.INACCURATE}


def test_a_stiff_definite_problem_in_float32_is_not_unbounded():
    Q = np.eye(2) + 4e6 * np.array([[1, -1], [-1, 1]])
    assert_solves([1, 1], 1e-6, Q=Q, c=[-1, -1], lb=0, dtype=np.float32)


def test_a_heavy_row_in_float32_does_not_hide_the_others():
    w = 3e6
    R, s = np.float32([[w, w], [1, 0], [0, 1]]), np.float32([w, 1, -1])
    assert_allclose(jaxqp.solve_least_squares(R, s, throw=True).x, [1.5, -0.5], atol=1e-6)


@pytest.mark.parametrize(
    "limits",
    [dict(lb=[-5, 0], ub=[5, 0]), dict(G=[0, 1], h=[0], h_lower=0)],
    ids=["bounds", "a row"],
)
def test_equal_limits_make_a_problem_convex_as_an_equality_does(limits):
    assert_solves([1, 0], Q=np.diag([1, -1]), c=[-1, 0], **limits)


def test_a_singular_covariance_printed_to_nine_digits_is_convex():
    rng, budget = np.random.default_rng(0), dict(A=np.ones(N), b=1, lb=0)
    for _ in range(40):
        exact = np.cov(rng.standard_normal((N, 4)))
        printed = np.vectorize(lambda entry: float(f"{entry:.9g}"))(exact)
        c = -rng.random(N) * rng.integers(2)
        (status, x), (_, best) = (solve(Q, c, **budget) for Q in (printed, exact))
        assert status == Status.SOLVED
        assert x @ exact @ x / 2 + c @ x <= best @ exact @ best / 2 + c @ best + 1e-8


def test_more_negative_curvature_is_reported_with_its_size_and_a_remedy():
    Q = np.array([[1, 1 + 1e-6], [1 + 1e-6, 1]])
    with pytest.warns(jaxqp.SolveWarning, match=r"NONCONVEX.*-1e-06 to 2\..*add 1.1e-06 to Q's"):
        jaxqp.solve(Q, np.ones(2), lb=0)
    assert_solves([0, 0], Q=Q + 1.1e-6 * np.eye(2), c=[1, 1], lb=0)


@jax.jit
def jacobian(problem):
    return jax.jacfwd(lambda c: jaxqp.solve(**problem | dict(c=c)).x)(problem["c"])


def test_a_repeated_equality_does_not_free_a_fixed_variable():
    limits = dict(A=[[1, 0], [1, 0]], b=[1, 1], lb=[-INF, 0], ub=[INF, 0])
    assert_allclose(jacobian(padded(np.eye(2), [0, 0], **limits))[:2, :2], 0, atol=1e-12)


def test_rows_that_force_an_equality_hold_a_point_that_meets_them_only_roughly():
    rng = np.random.default_rng(0)
    for _ in range(50):
        rows = rng.standard_normal((3, N))
        G = np.vstack([rows, -rows.sum(0), rng.standard_normal((3, 3)) @ rows])
        across = np.eye(N) - np.linalg.pinv(rows) @ rows
        point = across @ rng.standard_normal(N) + 1e-13 * rng.standard_normal(N)
        found = jacobian(padded(np.eye(N), -point, G=G, h=np.zeros(7)))
        assert_allclose(found, -across, atol=1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_largest_circle_in_a_square(dtype):
    t = np.arange(4) * np.pi / 2
    G = np.column_stack([np.cos(t), np.sin(t), np.ones(4)])
    status, x = solve(np.zeros((3, 3)), [0, 0, -1], dtype, G=G, h=[1, 2, 1, 2])
    assert status == Status.SOLVED
    assert_allclose(x[[0, 2]], [0, 1], atol=1e-6)


def test_a_row_that_repeats_an_equality_to_nine_digits():
    rows = dict(A=[1, 1, 1], b=1, G=[1, 1 + 1e-9, 1], h=[1])
    assert_solves([0.5, 0, 0.5], Q=np.eye(3), c=[0, -1, 0], **rows)


@pytest.mark.parametrize(
    ("change", "status"),
    [
        (dict(Q=-np.eye(2)), Status.NONCONVEX),
        (dict(c=[np.nan, 0]), Status.INVALID_INPUT),
        (dict(G=[0, 0], h=[-1]), Status.INFEASIBLE),
        (dict(G=[1, 1], h=[-100]), Status.INFEASIBLE),
    ],
)
def test_a_failed_x_respects_its_bounds(change, status):
    found, x = solve(**dict(Q=np.eye(2), c=[0, 0], lb=1, ub=2) | change)
    assert found == status and np.all((x >= 1) & (x <= 2))


def scores_and_projections(dtype):
    """Masks, offsets, and both at once."""
    lowest = np.finfo(dtype).min
    for m in (-1e9, -1e30, lowest):
        yield [0, 0.5, m, 1, m], [0, 0.25, 0, 0.75, 0]
    for offset in (-1e9, -1e15, 1e30, lowest):
        yield [offset] * 5, [0.2] * 5
    yield 1e6 + np.array([0, 0.5, -3, 1, -9]), [0, 0.25, 0, 0.75, 0]
    yield [1e15, 1e15, 0, lowest, -1], [0.5, 0.5, 0, 0, 0]


@pytest.mark.parametrize(("dtype", "atol"), [(np.float32, 1e-7), (np.float64, 1e-14)])
def test_masks_and_offsets_cost_no_digits(dtype, atol):
    simplex = dict(Q=np.eye(5), A=np.ones(5), b=1, lb=0, dtype=dtype)
    for scores, expected in scores_and_projections(dtype):
        assert_solves(expected, atol, c=-np.array(scores), **simplex)


def test_masks_and_offsets_in_lock_step():
    scores, expected = map(np.float32, zip(*scores_and_projections(np.float32), strict=True))
    solver = jaxqp.DualActiveSet(batching="lock_step")
    solution = jaxqp.solve(1.0, -scores, A=np.ones(5, np.float32), b=1, lb=0, solver=solver)
    assert solution.success.all()
    assert_allclose(solution.x, expected, atol=1e-5)


def test_an_offset_along_several_equalities_costs_no_digits():
    rng = np.random.default_rng(0)
    for _ in range(100):
        root, A = rng.standard_normal((N, N)), rng.integers(-3, 4, (P, N))
        rest = dict(Q=root @ root.T + np.eye(N), A=A, b=A @ rng.random(N), lb=0, ub=1)
        c, offset = rng.integers(-9, 10, N), rng.integers(-(10**14), 10**14, P) @ A
        assert_solves(solve(c=c, **rest)[1], c=c + offset, **rest)


def test_masses_out_of_reach_get_a_certificate():
    k, steps = 6, 30
    plant = np.zeros((3 * k - 1, 3 * k - 1))
    plant[:k, k : 2 * k] = np.eye(k)
    plant[k : 2 * k, :k] = np.eye(k, k=1) + np.eye(k, k=-1) - 2 * np.eye(k)
    plant[k : 2 * k, 2 * k :] = np.diff(np.eye(k), axis=0).T
    A, B = np.split(scipy.linalg.expm(0.5 * plant)[: 2 * k], [2 * k], axis=1)
    powers = [np.linalg.matrix_power(A, i) for i in range(steps + 1)]
    S = np.block([[powers[i - j] @ B * (j <= i) for j in range(steps)] for i in range(steps)])
    drift = np.random.default_rng(0).uniform(-3.5, 3.5, (12, 2 * k)) @ np.vstack(powers[1:]).T
    Q, limits = 1e3 * S.T @ S + 0.1 * np.eye(S.shape[1]), dict(h=4 - drift, h_lower=-4 - drift)
    status = jaxqp.solve(Q, 1e3 * drift @ S, G=S, **limits, lb=-0.5, ub=0.5).status
    assert set(status.tolist()) == {Status.SOLVED, Status.INFEASIBLE}


@jax.jit
def whole(problem):
    """One program, where an eager call would compile two."""
    return jaxqp.solve(**problem)


@needs_data
def test_a_quadruped_follows_other_targets():
    problem, rng = public("mpc/QUADCMPC3"), np.random.default_rng(0)
    for _ in range(2):
        problem["c"] = -1e-2 * rng.standard_normal(len(problem["c"])) @ problem["Q"]
        oracle.assert_optimal(problem, whole(problem))


@needs_data
def test_an_infeasible_linear_program_with_a_penalty():
    solution = whole(public("infeasible/klein1") | dict(penalty=1.0))
    assert_array_equal(solution.status, Status.SOLVED)
    assert_allclose(solution.objective, 3.555488, atol=1e-6)


# Relations that any solver must keep, on seeded problems


@pytest.mark.parametrize("mask", [0, 1e9, 1e15, 1e38])
@pytest.mark.parametrize("offset", [0, 2.0**30, -(2.0**40), 2.0**48])
def test_an_offset_makes_no_ties_in_a_linear_program(offset, mask):
    rng = np.random.default_rng(0)
    for _ in range(20):
        ranks = rng.permutation(N)
        top = dict(Q=np.zeros((N, N)), A=np.ones(N), b=2.5, lb=0, ub=1)
        assert_solves(np.clip(2.5 - ranks, 0, 1), c=ranks + offset + mask * (ranks > 3), **top)


def test_the_rounding_of_tied_costs_does_not_lead_along_a_ray_of_optima():
    """c lies along the equalities, so each feasible point is optimal. One cost is tiny."""
    rng = np.random.default_rng(0)
    for _ in range(300):
        units = np.r_[1e-18, np.ones(N - 1)]
        A, G = rng.standard_normal((P, N)), rng.standard_normal((3, N))
        x, c = rng.standard_normal(N), rng.standard_normal(P) @ A
        rows = dict(A=A * units, b=A @ x, G=G * units, h=G @ x + 1)
        status, found = solve(np.zeros((N, N)), c * units, **rows)
        assert status == Status.SOLVED and abs(c @ (found * units - x)) < 1e-6


NO_GUESS = np.full(N, np.nan)


def each(problems, guesses):
    solutions = jax.device_get(list(map(compiled, problems, guesses)))
    return jax.tree.map(lambda *leaves: np.array(leaves), *solutions)


@pytest.fixture(scope="module")
def solved():
    cases = planted.mixed(0, 500, n=N, p=P, m=M)
    return cases, each([case.problem for case in cases], [NO_GUESS] * len(cases))


@pytest.mark.parametrize("kind", ["its own solution", "near", "far"])
def test_a_guess_changes_no_answer(solved, kind):
    (cases, cold), rng = solved, np.random.default_rng(1)
    problems = [case.problem for case in cases]
    moves = rng.standard_normal(cold.x.shape) / [case.units["x"] for case in cases]
    warm = each(problems, cold.x + {"its own solution": 0, "near": 1e-3, "far": 1e12}[kind] * moves)
    settled = cold.status != Status.INACCURATE
    assert settled.mean() > 0.99
    assert_array_equal(warm.status[settled], cold.status[settled])
    assert "lied" not in oracle.verdicts(cases, warm)


def spellings(rng):
    """One problem, with its equalities written in several ways. Often they bind without force."""
    root, x = rng.standard_normal((N, N)), rng.standard_normal(N)
    Q, row, G = root @ root.T + np.eye(N), rng.standard_normal(N), rng.standard_normal((2, N))
    binds, fixed, unit = rng.integers(2, size=2), np.arange(N) == 0, np.eye(N)[0]
    forces = rng.standard_normal(2) * rng.integers(2, size=2)
    c = -(Q @ x + forces @ [row, unit] + binds @ G)
    b, h, value = row @ x, G @ x + 1 - binds, x[0]
    box = dict(lb=np.where(fixed, value, -INF), ub=np.where(fixed, value, INF))
    ways = [
        dict(A=[row, unit], b=[b, value], G=G, h=h),
        dict(A=[row, unit], b=[b, value], G=[*G, *G, row], h=[*h, *h, b]),
        dict(A=[row, row], b=[b, b], G=G, h=h, **box),
        dict(G=[*G, row, -row, unit, -unit], h=[*h, b, -b, value, -value]),
        dict(G=[*G, row, row], h=[*h, b, b], h_lower=[-INF, -INF, b, b], **box),
    ]
    return x, [padded(Q, c, **way) for way in ways]


def test_the_spelling_of_a_constraint_changes_no_answer_and_no_derivative():
    rng = np.random.default_rng(0)
    for _ in range(200):
        x, problems = spellings(rng)
        for problem in problems:
            solution = compiled(problem, NO_GUESS)
            assert solution.status == Status.SOLVED
            assert_allclose(solution.x, x, atol=1e-9)
            assert_allclose(jacobian(problem), jacobian(problems[0]), atol=1e-9)


def test_float32_data_get_the_answer_of_the_same_numbers_in_float64():
    """With stiff objectives. Rows that are dependent but for rounding stay so in float32 alone."""
    rng, compared = np.random.default_rng(0), 0
    for _ in range(300):
        problem, _ = planted.regular(rng, N, P, M)
        stiff = rng.integers(-1, 2, (rng.integers(1, 4), N))
        problem["Q"] += 10 ** rng.uniform(0, 6.5) * stiff.T @ stiff
        if rng.integers(2):  # so that only the light terms hold x
            problem |= {key: np.full_like(problem[key], INF) for key in ("h", "ub")}
            problem |= {key: np.full_like(problem[key], -INF) for key in ("h_lower", "lb")}
        narrow = {key: np.float32(value) for key, value in problem.items()}
        wide = compiled({key: np.float64(value) for key, value in narrow.items()}, NO_GUESS)
        if wide.status == Status.SOLVED:
            found, compared = compiled(narrow, np.float32(NO_GUESS)), compared + 1
            assert found.status == Status.SOLVED
            assert_allclose(found.x, wide.x, atol=1e-5 * np.abs(wide.x).max())
    assert compared > 150
