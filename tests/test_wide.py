"""Wide problems, against planted answers, the KKT conditions, differences and the dense engine."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxqp
from jaxqp import Diagonal, LowRank, Status

from . import oracle, planted

pytestmark = pytest.mark.filterwarnings("ignore::jaxqp.SolveWarning")
N, P, M, K, COUNT = 28, 2, 3, 2, 12
LOCK_STEP = jaxqp.ProximalNewton(batching="lock_step")


def portfolios(seed=0):
    """Every term at once. A third have zeros on the diagonal."""
    rng = np.random.default_rng(seed)
    draw = lambda *shape: rng.standard_normal((COUNT, *shape))  # noqa: E731
    x, A, G = 0.2 * draw(N), draw(P, N), draw(M, N)
    d = rng.uniform(0.5, 2, (COUNT, N))
    d[::3, :4] = 0
    linear, quadratic = np.tile([np.inf, 0.3, 0], (COUNT, 1)), np.tile([0, 0.5, 2.0], (COUNT, 1))
    quadratic[::2, 1] = 0
    return dict(
        **dict(F=draw(N, K), d=d, c=draw(N), A=A, b=np.matvec(A, x), G=G),
        **dict(h=np.matvec(G, x) + 0.1, h_lower=np.matvec(G, x) - 0.1, lb=x - 0.5, ub=x + 0.5),
        **dict(penalty=linear, quadratic_penalty=quadratic),
        **dict(l1=rng.uniform(0.1, 0.6, (COUNT, N)), l1_origin=x + 0.3 * draw(N)),
    )


def as_dense(problem):
    F, d = problem["F"], problem["d"]
    rest = {name: array for name, array in problem.items() if name not in "Fd"}
    return rest | dict(Q=F @ F.mT + d[..., None] * np.eye(N))


def solve(problem, **options):
    rest = {name: array for name, array in problem.items() if name not in "Fd"}
    return jaxqp.solve(LowRank(problem["F"], problem["d"]), **rest, **options)


def flat(solution):
    parts = solution.x, solution.y, solution.z, solution.z_box, solution.objective[..., None]
    return jnp.concatenate(parts, axis=-1)


def direction_for(problem, seed=1):
    """It keeps zero weights at zero."""
    direction = oracle.random_like(np.random.default_rng(seed), problem)
    return {name: np.where(problem[name] == 0, 0, a) for name, a in direction.items()}


@functools.partial(jax.jit, static_argnames="solver")
def forward(problem, direction, mu, solver=None):
    def fields(problem):
        solution = solve(problem, smoothing=mu, solver=solver)
        return flat(solution), solution

    return jax.jvp(fields, (problem,), (direction,), has_aux=True)


def test_every_term_at_once_is_exact():
    problems = portfolios()
    solution = jax.device_get(forward(problems, direction_for(problems), 0.0)[2])
    assert np.all(solution.success)
    for i, member in enumerate(solution):
        one = {name: array[i] for name, array in as_dense(problems).items()}
        assert oracle.penalised_kkt_error(one, member.x, member.y, member.z, member.z_box) <= 1e-11
    for name in ("l1_origin", "lb", "ub"):
        near = np.abs(solution.x - problems[name]) < 1e-9
        assert near.sum() > COUNT
        assert_array_equal(solution.x[near], problems[name][near])


def test_derivatives_in_every_array_match_differences():
    problems = portfolios()
    direction = direction_for(problems)
    expected = oracle.central_difference(
        lambda p: forward(p, direction, 0.0)[0], problems, direction
    )
    assert_allclose(forward(problems, direction, 0.0)[1], expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("mu", [0.0, 1e-1, 1e-4])
def test_the_dense_engine_agrees_also_when_smoothed(mu):
    problems = portfolios()
    inputs = problems, direction_for(problems), mu
    wide, dense = forward(*inputs), forward(*inputs, jaxqp.DualActiveSet())
    assert_allclose(wide[0], dense[0], atol=1e-10)
    assert_allclose(wide[1], dense[1], rtol=1e-6, atol=1e-7)
    assert np.all(wide[2].steps < dense[2].steps)  # so a solver overrides the shapes' choice
    if mu:
        assert np.abs(wide[1] - forward(*inputs[:2], 0.0)[1]).max(1).min() > mu / 10


def test_reverse_mode_and_second_order_on_two_devices():
    problems = portfolios()
    direction, mesh = direction_for(problems), jax.make_mesh((2,), ("batch",))
    gradient = jax.grad(lambda problem: jnp.sum(flat(solve(problem, mesh=mesh)) ** 2) / 2)
    both = jax.jit(lambda problem: jax.jvp(gradient, (problem,), (direction,)))
    slopes, curvatures = jax.device_get(both(problems))
    value, tangent, _ = forward(problems, direction, 0.0)
    along = sum(np.vdot(slopes[name], direction[name]) for name in problems)
    assert_allclose(along, np.vdot(value, tangent), rtol=1e-9)
    expected = oracle.central_difference(lambda p: jax.device_get(both(p)[0]), problems, direction)
    for name in problems:
        assert_allclose(curvatures[name], expected[name], rtol=1e-4, atol=1e-3, err_msg=name)


def test_a_failure_harms_nothing_else_and_has_no_derivative():
    good, bad = portfolios(), portfolios()
    bad["c"][0, 0], bad["F"][1, 0, 0], bad["l1"][2, 0] = np.nan, np.inf, -1
    bad["d"][3, :8], bad["b"][4, 0], bad["quadratic_penalty"][5, 2] = -1, 1e3, -1
    direction = direction_for(good)
    (before, moved, _), (after, tangent, solution) = (
        forward(p, direction, 0.0) for p in (good, bad)
    )
    expected = ["INVALID_INPUT"] * 3 + ["NONCONVEX", "INFEASIBLE", "INVALID_INPUT"]
    assert solution.status_name[:6].tolist() == expected
    assert np.isfinite(solution.x).all() and not tangent[:6].any()
    assert_array_equal(after[6:], before[6:])
    assert_array_equal(tangent[6:], moved[6:])


def test_a_negative_diagonal_is_convex_where_an_equality_or_a_factor_undoes_it():
    problems = portfolios()
    problems["d"][:, :4], problems["F"][:, 0] = 1.0, [30.0, 0]
    problems["d"][:, 0] = -0.01
    inputs = problems, direction_for(problems), 0.0
    wide, dense = forward(*inputs), forward(*inputs, jaxqp.DualActiveSet())
    assert np.all(wide[2].success & dense[2].success)
    assert_allclose(wide[0], dense[0], atol=1e-9)
    assert_allclose(wide[1], dense[1], rtol=1e-6, atol=1e-7)


def test_a_guess_saves_steps_and_changes_no_answer():
    problems = portfolios()
    cold = forward(problems, direction_for(problems), 0.0)[2]
    warm = jax.jit(lambda guess: solve(problems, warm_start=guess))
    own = warm(cold)
    assert np.median(own.steps) <= 2 < np.median(cold.steps)
    foreign = warm(jax.tree.map(lambda leaf: leaf[::-1], cold))
    for solution in own, foreign:
        assert np.all(solution.success)
        assert_allclose(flat(solution), flat(cold), atol=1e-9)


def test_float32_in_lock_step():
    problems = portfolios()
    exact = forward(problems, direction_for(problems), 0.0)[2]
    narrow = {name: array.astype(np.float32) for name, array in problems.items()}
    solution = solve(narrow, solver=LOCK_STEP)
    assert solution.x.dtype == np.float32 and np.all(solution.success)
    assert_allclose(solution.x, exact.x, atol=1e-3)


def test_planted_problems_get_their_status_and_proof():
    cases = planted.mixed(0, 300, n=N, p=P, m=M, factors=K)
    problems, F, d = planted.structured(cases, K)
    tally = oracle.tally(cases, jaxqp.solve(LowRank(F, d), **problems))
    assert tally["lied"] == 0 and tally["right"] >= 299


def test_a_row_that_repeats_an_equality_does_not_swell_their_multipliers():
    cases = planted.mixed(8, 300, n=N, p=P, m=M, factors=K)
    problems, F, d = planted.structured(cases, K)
    problems["G"][:, 2], problems["h"][:, 2] = 3 * problems["A"][:, 0], 3 * problems["b"][:, 0]
    problems["h_lower"][:, 2] = -np.inf
    solution = jaxqp.solve(LowRank(F, d), **problems)
    units = [case.units["y"] / (1 + np.abs(case.origin).max()) for case in cases]
    assert solution.success.sum() > 240
    assert np.abs(np.asarray(solution.y) * units)[solution.success].max() < 1e8


def linear_programs(seed):
    """In the shapes of the planted problems, with small integers, on the simplex's first row."""
    rng = np.random.default_rng(seed)
    draw = lambda *shape: rng.integers(-2, 3, (300, *shape)).astype(float)  # noqa: E731
    x, A, G = 1 + draw(N) / 4, draw(P, N), draw(M, N)
    A[:, 0] = 1
    problems = dict(c=draw(N) + draw(N) / 8, A=A, b=np.matvec(A, x), G=G, lb=0 * x, ub=0 * x + 2)
    problems |= dict(h=np.matvec(G, x) + 1, h_lower=np.matvec(G, x) - 1)
    return draw(N, K), 0 * x, problems


@pytest.mark.parametrize("offset", [2.0**30, 2.0**40, -(2.0**48)])
def test_an_offset_in_c_moves_no_optimum_where_q_is_singular(offset):
    F, d, problems = linear_programs(0)
    F[::2], d[::3, ::2] = 0, 1
    plain = jaxqp.solve(LowRank(F, d), **problems)
    moved = jaxqp.solve(LowRank(F, d), **problems | dict(c=problems["c"] + offset))
    assert np.all(plain.success & moved.success)
    x = np.asarray(moved.x)
    value = (np.sum(np.vecmat(x, F) ** 2, 1) + np.vecdot(d * x, x)) / 2
    assert_allclose(value + np.vecdot(problems["c"], x), plain.objective, atol=1e-7)


@pytest.mark.parametrize("offset", [2.0**30, -(2.0**40)])
def test_an_offset_may_leave_variables_out_and_keep_the_first_answer_from_passing(offset):
    """It lies along a row with zeros, beside other equalities, in problems full of ties."""
    cases = planted.mixed(1, 1200, n=N, p=P, m=M, factors=K, orders=0, shift=1)
    exact = lambda case: np.all(case.problem["c"] % 2**-6 == 0) and not np.any(case.plain["A"] % 1)  # noqa: E731
    cases = [case for case in cases if case.status == "SOLVED" and exact(case)][:300]
    problems, F, d = planted.structured(cases, K)
    problems["c"] += offset * problems["A"][:, 0]
    solution = jaxqp.solve(LowRank(F, d), **problems)
    assert len(cases) == 300 and solution.success.sum() >= 297
    for case, x, solved in zip(cases, np.asarray(solution.x), solution.success, strict=True):
        assert not solved or oracle.has_optimal_value(case, x - case.origin, 1e-6)


def test_a_far_variable_that_takes_no_part_carries_no_other_away():
    """In this linear program one is very far from zero, and the optima fill a ray."""
    case = planted.mixed(4, 1944, n=30, p=2, m=3, factors=0)[-1]
    problems, _, d = planted.structured([case], 0)
    assert oracle.verdicts([case], jaxqp.solve(Diagonal(d), **problems)) == ["right"]


def test_rows_that_together_are_tight_are_not_taken_for_a_conflict():
    F, d, problems = linear_programs(1)
    G, h, h_lower = problems["G"], problems["h"], problems["h_lower"]
    G[:, 2] = G[:, 0] + 2 * G[:, 1]
    h[:, 2], h_lower[:, 2] = h_lower[:, 0] + 2 * h_lower[:, 1], -np.inf
    solution = jaxqp.solve(LowRank(F, d), **problems)
    oracle.assert_optimal(problems | dict(Q=F @ F.mT), solution)
    assert solution.steps.max() < 60


def test_an_infeasible_problem_may_also_have_a_ray():
    F, d, problems = linear_programs(2)
    G, h = problems["G"], problems["h"]
    G[:, 1], h[:, 1] = G[:, 0], problems["h_lower"][:, 0] - 1e-3
    problems["h_lower"][:, 1], problems["ub"][:], d[:, ::2] = -np.inf, np.inf, 1
    F[:], G[:, :, 1::4], problems["A"][:, :, 1::4] = 0, 0, 0
    solution = jaxqp.solve(LowRank(F, d), **problems)
    assert np.all(solution.status == Status.INFEASIBLE)


@functools.partial(jax.jit, static_argnames="solver")
def sparsemax(scores, solver=None):
    simplex = dict(A=jnp.ones(scores.shape[-1], scores.dtype), b=1, lb=0)
    return jaxqp.solve(1, -scores, **simplex, solver=solver)


@pytest.mark.parametrize(("dtype", "solver"), [(float, None), (np.float32, LOCK_STEP)], ids=str)
def test_masks_and_offsets(dtype, solver):
    masks = np.array([-1e9, -1e30, np.finfo(dtype).min], dtype)
    scores, expected = np.repeat(masks, N).reshape(3, N), np.zeros((3, N))
    scores[:, :5:2], expected[:, :5:2] = [0, 0.5, 1], [0, 0.25, 0.75]
    shifted = np.where(np.arange(N) < 5, scores[0], -1) + 1 / np.finfo(dtype).eps / 8
    scores = np.vstack([scores, shifted, np.full(N, -1e15), np.full(N, masks[2])]).astype(dtype)
    solution = sparsemax(scores, solver)
    assert np.all(solution.success)
    assert_allclose(solution.x, [*expected, expected[0], *np.full((2, N), 1 / N)], atol=1e-6)


def test_constraints_that_x_cannot_leave_have_their_derivative():
    """An equality as two rows; then bounds that a row holds at zero; then a true kink."""
    half = np.arange(N) < N // 2

    def nearest(point, G, lb):
        return jaxqp.solve(1, -point, G=G, h=0, lb=lb).x

    G = np.array([[half, -1.0 * half], [half, 0 * half], [0 * half, 0 * half]], float)
    lb = np.array([np.full(N, -1.0), np.where(half, 0, -1), np.zeros(N)])
    found = jax.jit(jax.vmap(jax.jacfwd(nearest)))(np.zeros((3, N)), G, lb)
    expected = np.eye(N) - np.outer(half, half) / half.sum(), np.diag(~half), np.eye(N)
    assert_allclose(found, expected, atol=1e-9)


def test_no_array_has_n_by_n_entries():
    n = 6007  # too many for the dense engine
    arrays = jnp.ones((n, K)), jnp.ones(n), jnp.ones(n)

    def loss(F, d, c):
        return jaxqp.solve(LowRank(F, d), c, A=jnp.ones(n), b=1, lb=0, l1=0.1).x[0]

    text = jax.jit(jax.grad(loss, (0, 1, 2))).lower(*arrays).as_text()
    shapes = {tuple(map(int, s.split("x")[:-1])) for s in re.findall(r"tensor<([\dx]+x)", text)}
    assert (n, K) in shapes and max(map(np.prod, shapes)) < 10 * n


def test_a_qp_keeps_its_structure_and_a_flat_q_stays_a_matrix():
    c = np.ones((3, N))
    qp = jaxqp.QP(Diagonal(np.arange(1.0, 4)[:, None] * c), c, lb=0)
    assert isinstance(qp.Q, Diagonal) and len(qp) == 3
    assert [member.Q.d[0] for member in qp] == [1, 2, 3] and qp[1].lb.shape == (N,)
    assert jaxqp.QP(2.0, c).Q.shape == (N, N)
    with pytest.raises(IndexError):
        qp[3]
    with pytest.raises(TypeError, match="not a batch"):
        qp[0][0]


@pytest.mark.parametrize(
    ("Q", "more", "message"),
    [
        (Diagonal(np.ones(4)), {}, r"c has shape \(3,\), but Q.d has 4 variables"),
        (LowRank(np.ones(3)), {}, r"Q.F has shape \(3,\): expected \(..., n, k\)"),
        (LowRank(np.ones((3, 1)), np.ones(2)), {}, r"Q.diagonal has shape \(2,\)"),
        (1, dict(l1=np.ones(2)), r"l1 has shape \(2,\)"),
        (1, dict(quadratic_penalty=1), "quadratic_penalty was given without G"),
        (np.eye(3), dict(solver=jaxqp.ProximalNewton()), "needs a Q with structure"),
        (1, dict(c=np.broadcast_to(0.0, 10**8)), "too large"),
        (Diagonal(1), dict(c=np.ones(6000), solver=jaxqp.Wolfe()), "too large"),
    ],
)
def test_mistakes_are_named(Q, more, message):
    with pytest.raises(ValueError, match=message):
        jaxqp.solve(Q, **dict(c=np.ones(3)) | more)


def test_the_steps_may_be_limited():
    problems = portfolios()
    solution = jaxqp.solve(
        1, problems["c"], A=np.ones(N), b=1, lb=0, solver=jaxqp.ProximalNewton(max_steps=0)
    )
    assert np.all(solution.status == Status.MAX_STEPS) and np.all(solution.x >= 0)
