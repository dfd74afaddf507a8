"""CVXPY models that reduce to QPs. Each returns its problem, with values set, and its variables."""

import cvxpy as cp
import numpy as np

MODELS = {}
WIDE = 24  # the fewest variables for which Q keeps its structure


def model(build):
    MODELS[build.__name__] = lambda: build(np.random.default_rng(0))
    return build


def parameter(rng, *shape, **attributes):
    value = rng.standard_normal(shape)
    value = np.abs(value) + 0.1 if attributes.get("nonneg") else value
    return cp.Parameter(shape, value=value, **attributes)


def definite(rng, n):
    root = rng.standard_normal((n, n))
    return root @ root.T + np.eye(n)


def minimise(cost, *constraints):
    return cp.Problem(cp.Minimize(cost), list(constraints))


@model
def simplex_fit(rng):
    x, R, s = cp.Variable(4), parameter(rng, 6, 4), parameter(rng, 6)
    return minimise(cp.sum_squares(R @ x - s), x >= 0, cp.sum(x) == 1), [x]


@model
def lasso(rng):
    x, R, s = cp.Variable(4), parameter(rng, 7, 4), parameter(rng, 7)
    return minimise(cp.sum_squares(R @ x - s) + parameter(rng, nonneg=True) * cp.norm1(x)), [x]


@model
def portfolio(rng):
    w, gamma = cp.Variable(5, nonneg=True), parameter(rng, nonneg=True)
    utility = parameter(rng, 5) @ w - gamma * cp.quad_form(w, definite(rng, 5)) + 3
    return cp.Problem(cp.Maximize(utility), [cp.sum(w) == 1, w <= 0.4]), [w]


@model
def covariance_as_a_parameter(rng):
    x, P = cp.Variable(3), cp.Parameter((3, 3), PSD=True, value=definite(rng, 3))
    cost = cp.quad_form(x, P) + cp.quad_form(x - 1, P) + parameter(rng, 3) @ x
    return minimise(cost, x <= 0.5), [x]


@model
def tracking_in_a_metric(rng):
    x, R = cp.Variable(3), parameter(rng, 4, 3)
    cost = cp.quad_form(R @ x - parameter(rng, 4), definite(rng, 4)) + cp.sum_squares(x - 1)
    return minimise(cost, cp.abs(x) <= 0.7), [x]


@model
def fit_with_a_prior(rng):
    x, P = cp.Variable(4), cp.Parameter((3, 3), PSD=True, value=definite(rng, 3))
    cost = cp.sum_squares(parameter(rng, 2, 4) @ x - 1) + cp.quad_form(x[:3], P)
    return minimise(cost + parameter(rng, 4) @ x, x >= -0.2), [x]


@model
def huber_regression(rng):
    x, offset, R = cp.Variable(3), cp.Variable(), parameter(rng, 9, 3)
    return minimise(cp.sum(cp.huber(R @ x + offset - 2 * parameter(rng, 9), 0.8))), [offset, x]


@model
def chebyshev_fit(rng):
    x = cp.Variable(3)
    return minimise(cp.norm_inf(parameter(rng, 8, 3) @ x - parameter(rng, 8))), [x]


@model
def hinge_loss(rng):
    w, X = cp.Variable((3, 1)), parameter(rng, 8, 3)
    cost = cp.sum(cp.pos(1 - X @ w)) + parameter(rng, nonneg=True) * cp.sum_squares(w)
    return minimise(cost + cp.sum_squares(cp.neg(w)) + cp.max(w)), [w]


@model
def transport(rng):
    X, supply = cp.Variable((2, 3), nonneg=True), parameter(rng, 2, nonneg=True)
    profit = cp.sum(cp.multiply(parameter(rng, 2, 3), X))
    return cp.Problem(cp.Maximize(profit), [X.sum(axis=1) == supply, X.sum(axis=0) <= 0.5]), [X]


@model
def control(rng):
    x, u = cp.Variable((2, 5)), cp.Variable((1, 4), bounds=[-0.3, 0.4])
    steps = x[:, 1:] == parameter(rng, 2, 2) @ x[:, :-1] + np.array([[0.5], [1]]) @ u
    cost = cp.sum_squares(x) + cp.sum(cp.square(u)) + 0.1 * cp.tv(u[0])
    return minimise(cost, steps, x[:, 0] == parameter(rng, 2)), [u, x]


@model
def symmetric_matrices(rng):
    X, S = cp.Variable((3, 3), symmetric=True), definite(rng, 3) - 2
    S = cp.Parameter((3, 3), symmetric=True, value=S)
    cost = cp.sum_squares(X - S) + cp.sum_squares(X - parameter(rng, 3, 3))
    return minimise(cost, cp.trace(X) == 1, X >= -0.5), [X]


@model
def diagonal_matrices(rng):
    X, y = cp.Variable((3, 3), diag=True), cp.Variable(3, nonpos=True)
    D = cp.Parameter((3, 3), diag=True, value=np.diag([1.0, -2, 3]))
    return minimise(cp.sum_squares(X - parameter(rng, 3, 3)) + cp.sum_squares(D @ y - 1)), [X, y]


@model
def sparse_variable(rng):
    X = cp.Variable((2, 3), sparsity=([0, 1, 1], [2, 0, 1]))
    return minimise(cp.sum_squares(X - parameter(rng, 2, 3)), cp.sum(X) == 1), [X]


@model
def three_axes(rng):
    X = cp.Variable((2, 3, 2), nonneg=True)
    return minimise(cp.sum_squares(X - parameter(rng, 2, 3, 2)), cp.sum(X, axis=1) <= 1), [X]


@model
def several_bounds(rng):
    x, low, top = cp.Variable(6, bounds=[-1, 2]), parameter(rng, 6), parameter(rng, nonneg=True)
    limits = [2 * x >= low - 1, x[:3] <= top + 0.4, -x[1:] >= -1.5, x <= [np.inf] * 5 + [0.1]]
    return minimise(cp.sum_squares(x - np.array([3, -3, 3, 3, -3, 3])), *limits), [x]


@model
def bounds_attribute_with_parameters(rng):
    x = cp.Variable(4, bounds=[-parameter(rng, 4, nonneg=True), parameter(rng, nonneg=True)])
    return minimise(cp.sum_squares(x - np.array([3, -3, 0.01, -2]))), [x]


@model
def two_sided_rows(rng):
    x, G, width = cp.Variable(4), parameter(rng, 3, 4), parameter(rng, 3, nonneg=True)
    limits = [G @ x <= width, G @ x >= -0.2, cp.multiply(parameter(rng, 4), x) <= 0.3]
    return minimise(cp.sum_squares(x - 3 * parameter(rng, 4)), *limits), [x]


@model
def residual_of_ones_own(rng):
    x, r, s = cp.Variable(3), cp.Variable(5), parameter(rng, 5)
    cost = parameter(rng, 5, nonneg=True) @ cp.square(r) + cp.sum(r) + cp.sum(s)
    return minimise(cost + cp.sum_squares(cp.cumsum(x)), 2 * r == parameter(rng, 5, 3) @ x - s), [x]


@model
def partly_defined_variable(rng):
    x, y = cp.Variable(2), cp.Variable(3)
    cost = cp.quad_form(y, definite(rng, 3)) + cp.sum_squares(x)
    return minimise(cost, y[:2] == x + parameter(rng, 2)), [x]


@model
def huber_with_a_threshold(rng):
    x, threshold = cp.Variable(3), parameter(rng, nonneg=True)
    cost = cp.sum(cp.huber(x - 3 * parameter(rng, 3), threshold)) + cp.quad_over_lin(x, 2)
    return minimise(cost), [x]


@model
def square_of_a_parameter(rng):
    x, v = cp.Variable(3), parameter(rng, 3)
    cost = cp.sum_squares(x) - 2 * v @ x + cp.sum_squares(v) + cp.sum(cp.square(v))
    return minimise(cost + cp.norm1(v), x >= 0), [x]


@model
def weighted_distances(rng):
    """The second kink of x[0] keeps its rows, and so does the absolute value of a sum."""
    x, origin = cp.Variable(4), parameter(rng, 4)
    cost = cp.norm1(cp.multiply([0.3, -2, 0.5, 0.1], x) - origin) + cp.abs(x[0] - 1)
    cost += cp.abs(x[1] + x[2]) / 4 + cp.sum_squares(x - 2 * parameter(rng, 4))
    return minimise(cost, x <= 1), [x]


@model
def priced_trades(rng):
    x, trade = cp.Variable(4), cp.Variable(4)
    cost = parameter(rng, 4, nonneg=True) @ cp.abs(trade - 0.1) + cp.sum_squares(trade)
    shift = 2 * trade == parameter(rng, 4) - 3 * x
    return minimise(cost + cp.sum_squares(x - 3 * parameter(rng, 4)), shift), [x]


@model
def epigraphs_that_are_no_absolute_values(rng):
    x, t, s = cp.Variable(3), cp.Variable(3), parameter(rng, 3)
    above = [x - s <= t, s[0] - 2 * x[0] <= t[0], s[1] + 1 - x[1] <= t[1], s[2] - x[0] <= t[2]]
    return minimise(cp.sum(t) + cp.sum_squares(x - parameter(rng, 3)), *above), [x]


@model
def diagonal_costs(rng):
    x, scale = cp.Variable(WIDE), parameter(rng, WIDE)
    cost = cp.sum_squares(cp.multiply(scale, x) - 1) + cp.sum_squares(x[::2] - x.size / 100)
    cost += parameter(rng, WIDE, nonneg=True) @ cp.square(x)
    cost += cp.quad_form(x - parameter(rng, WIDE), np.diag(rng.uniform(1, 2, WIDE)))
    return minimise(cost + parameter(rng, nonneg=True) * cp.norm1(x), cp.sum(x) == 1), [x]


@model
def factor_costs(rng):
    x, F, spare = cp.Variable(WIDE), parameter(rng, WIDE, 2), cp.Variable()
    exposures = rng.standard_normal((3, WIDE)) @ x
    cost = cp.sum_squares(F.T @ x - 1) + cp.quad_form(exposures[:2] - 1, definite(rng, 2))
    cost += parameter(rng, nonneg=True) * cp.square(exposures[2]) + cp.sum_squares(x)
    cost += cp.norm1(x - parameter(rng, WIDE)) + spare / 3
    return minimise(cost, spare == 1 - cp.sum(x), x >= -0.3), [x]


@model
def no_parameters(rng):
    x = cp.Variable()
    return minimise(cp.square(x - 2) + cp.abs(x)), [x]
