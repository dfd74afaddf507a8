"""Ordinary models in their users' own units, on which a check by norms goes wrong."""

import functools
import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

import jaxqp
from jaxqp import Status

from . import oracle

pytestmark = pytest.mark.filterwarnings("ignore::jaxqp.SolveWarning")

N, P, M = 8, 5, 16
INF = np.inf


def padded(Q, c, A=(), b=(), G=(), h=(), lb=-INF, ub=INF):
    """In one shape, to share a program. The added rows are zero, and the variables fixed at 0."""
    n = len(c)

    def filled(array, *shape, absent=0.0):
        array = np.reshape(np.array(array, float), (-1, n) if len(shape) == 2 else -1)
        widths = [(0, size - given) for size, given in zip(shape, array.shape, strict=True)]
        return np.pad(array, widths, constant_values=absent)

    problem = dict(Q=filled(Q, N, N), c=filled(c, N), A=filled(A, P, N), b=filled(b, P))
    problem |= dict(G=filled(G, M, N), h=filled(h, M, absent=INF))
    return problem | dict(lb=filled(np.full(n, lb), N), ub=filled(np.full(n, ub), N))


@functools.partial(jax.jit, static_argnames="batching")
def compiled(problem, batching):
    return jaxqp.solve(**problem, solver=jaxqp.DualActiveSet(batching=batching))


def solve(Q, c, dtype=np.float64, batching="auto", **constraints):
    """The status and x."""
    problem = {key: value.astype(dtype) for key, value in padded(Q, c, **constraints).items()}
    solution = compiled(problem, batching)
    return Status(int(solution.status)), np.asarray(solution.x, float)[: len(c)]


def assert_solves(expected, rtol=1e-9, atol=0.0, **problem):
    status, x = solve(**problem)
    assert status == Status.SOLVED
    assert_allclose(x, expected, rtol=rtol, atol=atol)


def test_a_cubic_over_a_long_time_keeps_its_speed_limit():
    T, Q = 1e6, np.zeros((4, 4))
    Q[2:, 2:] = [[4 * T, 6 * T**2], [6 * T**2, 12 * T**3]]
    ends = dict(A=[[1, 0, 0, 0], [0, 1, 0, 0], [1, T, T**2, T**3]], b=[1, 0, 2])
    limit = dict(G=[0, 1, 2 * T, 3 * T**2], h=0.5 / T)
    expected = [1, 0, 2.5 / T**2, -1.5 / T**3]
    assert_solves(expected, atol=1e-30, Q=Q, c=np.zeros(4), **ends, **limit)


def minimum_snap(T):
    """A polynomial of degree 7 from rest at 1 to 2, which may arrive no faster than 0.5 / T."""
    powers = np.arange(8)
    snap = np.array([math.perm(k, 4) for k in powers], float)
    exponents = np.maximum(powers[:, None] + powers - 7, 1)
    Q = np.outer(snap, snap) * T**exponents / exponents
    A = np.vstack([np.eye(8)[:4], T**powers])
    G = powers * T ** (powers - 1.0)
    return dict(Q=Q, c=np.zeros(8), A=A, b=[1, 0, 0, 0, 2], G=G, h=0.5 / T)


@pytest.mark.parametrize("T", [1e-3, 1.0, 600.0, 1e4, 1e6])
def test_a_minimum_snap_polynomial_is_the_same_in_any_unit_of_time(T):
    unit = minimum_snap(1.0)
    rows = np.vstack([unit["A"], unit["G"]])
    kkt = np.block([[unit["Q"], rows.T], [rows, np.zeros((6, 6))]])
    expected = np.linalg.solve(kkt, [*np.zeros(8), *unit["b"], unit["h"]])
    assert expected[-1] > 0  # so the limit binds
    status, x = solve(**minimum_snap(T))
    assert status == Status.SOLVED
    assert_allclose(x * T ** np.arange(8), expected[:8], rtol=1e-7, atol=1e-9)


def line_of_least_deviation(times, values):
    """The variables are the slope, the intercept and each point's deviation."""
    count = len(times)
    line = np.column_stack([times, np.ones(count)])
    G = np.block([[line, -np.eye(count)], [-line, -np.eye(count)]])
    c = np.append([0, 0], np.ones(count))
    return dict(Q=np.zeros((count + 2, count + 2)), c=c, G=G, h=np.append(values, -values))


def least_deviation(times, values):
    """Some best line passes through two of the points, or is level if all times are equal."""
    sums = [np.abs(values - np.median(values)).sum()]
    for i, j in zip(*np.nonzero(times[:, None] < times), strict=True):
        slope = (values[j] - values[i]) / (times[j] - times[i])
        sums.append(np.abs(values[i] + slope * (times - times[i]) - values).sum())
    return min(sums)


def test_a_sum_of_absolute_values_is_not_unbounded():
    status, x = solve(**line_of_least_deviation(1.7e12 + np.arange(3), np.array([1.0, 0, 0])))
    assert status in (Status.SOLVED, Status.INACCURATE)
    assert status == Status.INACCURATE or x[2:].sum() == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("values", [[1, 0, 0], [1, 0, 0, 2, -1, 3]], ids=["3", "6"])
@pytest.mark.parametrize(
    ("dtype", "batching", "solved_up_to", "last"),
    [
        (np.float64, "auto", 1e6, 1e15),
        (np.float32, "auto", 1e3, 1e7),
        (np.float32, "lock_step", 10, 1e7),
    ],
)
def test_a_line_through_timestamps_is_right_or_refused(values, dtype, batching, solved_up_to, last):
    """Up to the last power of ten at which the type holds every whole number."""
    values, wrong = np.array(values, float), []
    for first in np.round(np.geomspace(1, last, 57)):
        times = first + np.arange(len(values))
        status, x = solve(**line_of_least_deviation(times, values), dtype=dtype, batching=batching)
        error = abs(x[2:].sum() - least_deviation(times, values))
        right = status == Status.SOLVED and error <= 1e-3
        if not (right or (status == Status.INACCURATE and first > solved_up_to)):
            wrong.append((first, status.name, error))
    assert wrong == []


def test_a_minimax_fit_that_is_exact_but_for_rounding_is_solved():
    rng, points = np.random.default_rng(0), np.linspace(0, 1, 20)
    values, powers = np.exp(rng.uniform(0.4, 0.8, (400, 1)) * points), np.vander(points, 9)
    G = np.c_[np.r_[powers, -powers], -np.ones(40)]
    fits = compiled(
        dict(Q=np.zeros((10, 10)), c=np.eye(10)[-1], G=G, h=np.c_[values, -values]), "auto"
    )
    assert fits.success.all()
    assert_allclose(fits.x[:, :9] @ powers.T, values, atol=1e-9)


def test_nearly_parallel_equalities_are_not_infeasible():
    status, x = solve(np.eye(2), [0, 0], A=[[1, 0], [1, 1e-13]], b=[0, 1])
    assert status in (Status.SOLVED, Status.INACCURATE)
    assert status == Status.INACCURATE or np.allclose(x, [0, 1e13], rtol=1e-9, atol=0)


def test_large_forces_that_cancel():
    rows = dict(G=[[6e5, -1], [-6e5, -1]], h=[-1, 0])
    assert_solves([-1 / 1.2e6, 0.5], Q=np.zeros((2, 2)), c=[0, 1], **rows)


@pytest.mark.parametrize("batching", ["auto", "lock_step"])
def test_far_bounds_in_float32(batching):
    limits = dict(G=[1, -1], h=1, lb=-1e15, ub=1e15)
    status, x = solve(np.diag([1, 0]), [-1, 0], np.float32, batching, **limits)
    assert status == Status.SOLVED
    assert x[0] == pytest.approx(1, abs=1e-5) and x[1] >= -1e-5


@pytest.mark.parametrize("batching", ["auto", "lock_step"])
def test_returns_that_differ_in_the_third_digit_in_float32(batching):
    budget = dict(A=[[1, 1, 1], [1.002, 1.006, 1.008]], b=[1, 1.003], lb=0)
    form = dict(dtype=np.float32, batching=batching)
    assert_solves([0.75, 0.25, 0], atol=2e-4, Q=np.eye(3), c=np.zeros(3), **budget, **form)


def test_a_redundant_robot_with_hardly_any_damping():
    """Eight joints follow four targets. Some are at a stop, which leaves a limit next to zero."""
    rng = np.random.default_rng(0)
    for _ in range(200):
        J = rng.standard_normal((4, N)) * 10 ** rng.uniform(-3, 0, N)
        target = rng.standard_normal(4) * 10 ** rng.uniform(-3, 0)
        h = rng.uniform(0.1, 1, 2 * N) * rng.choice([1, 1e-11, 1e-31], 2 * N, p=[0.8, 0.1, 0.1])
        Q, G = J.T @ J + 1e-12 * np.eye(N), np.vstack([np.eye(N), -np.eye(N)])
        problem = dict(Q=Q, c=-target @ J, G=G, h=h)
        status, x = solve(**problem)
        assert status == Status.SOLVED and oracle.row_error(problem, x) <= 1e-8

        damped, wanted = np.vstack([J, 1e-6 * np.eye(N)]), np.append(target, np.zeros(N))
        best = lsq_linear(damped, wanted, (-h[N:], h[:N]), "bvls", tol=1e-15).x
        found, least = (np.sum((damped @ point - wanted) ** 2) for point in (x, best))
        assert found <= least + 1e-9 * target @ target


def test_thousands_of_rows_compile():
    G = np.random.default_rng(0).standard_normal((2048, 2))
    problem = dict(Q=np.eye(2), c=np.array([3.0, -4]), G=G, h=1.0)
    oracle.assert_optimal(problem, jax.jit(lambda problem: jaxqp.solve(**problem))(problem))


@pytest.mark.parametrize("n", [13, 50, 100])
def test_a_batch_is_one_kernel_at_every_usual_size(n):
    """The marker is dropped in silence wherever the loop would call a library."""
    problem = dict(Q=np.ones((2, n, n)), c=np.ones((2, n)), G=np.ones((2, 2 * n, n)), h=1, lb=0)
    lowered = jax.jit(lambda problem: jaxqp.solve(**problem).x).lower(problem)
    assert "xla_cpu_small_call" in lowered.as_text()


def test_the_one_kernel_marker_can_be_turned_off(monkeypatch):
    def lowered(n):  # a size of its own, since the switch is read when a shape is first traced
        solver = jaxqp.DualActiveSet(fallback=False)
        return jax.jit(lambda c: jaxqp.solve(1, c, lb=0, solver=solver).x).lower(np.ones(n))

    monkeypatch.delenv("JAXQP_ONE_KERNEL", raising=False)
    assert "xla_cpu_small_call" in lowered(3).as_text()
    monkeypatch.setenv("JAXQP_ONE_KERNEL", "0")
    without = lowered(2)
    assert "xla_cpu_small_call" not in without.as_text()
    assert_allclose(without.compile()(np.array([-1.0, 1])), [1, 0])


@jax.jit
def jacobians_of_projection(point, G, h, lb):
    def project(point):
        return jaxqp.solve(1, -point, G=G, h=h, lb=lb, solver=jaxqp.DualActiveSet(fallback=False)).x

    return jax.jacfwd(project)(point), jax.jacrev(project)(point)


@pytest.mark.parametrize(
    ("point", "G", "h", "lb", "expected"),
    [
        ([0.5, 0.5], [[1, 1], [-1, -1]], [1, -1], -INF, [[0.5, -0.5], [-0.5, 0.5]]),
        ([0, 0], [[1, 1], [0, 0]], [0, INF], 0, np.zeros((2, 2))),
        ([1, 1], [[1, 1], [0, 0]], [0, INF], 0, np.zeros((2, 2))),
        ([-1, 0], [[1, 1], [0, 0]], [0, INF], 0, np.zeros((2, 2))),
    ],
    ids=["an equality as two rows", "a single point", "from above it", "from beside it"],
)
def test_limits_that_bind_without_force_still_hold_the_derivative(point, G, h, lb, expected):
    arrays = (np.array(array, float) for array in (point, G, h, [lb, lb]))
    for jacobian in jacobians_of_projection(*arrays):
        assert_allclose(jacobian, expected, atol=1e-12)


def test_a_limit_that_is_only_rounding_is_forgiven_and_a_small_one_is_not():
    problem = dict(Q=np.eye(3), c=[1, 1, -2], A=[[1, 1, 0]], lb=0, ub=1)
    assert_solves([0, 0, 1], atol=1e-15, **problem, b=[0.3 - 0.1 - 0.2])
    assert solve(**problem, b=[-1e-12])[0] == Status.INFEASIBLE
