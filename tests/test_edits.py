"""Edits of a solved problem, against the same edits in NumPy, KKT conditions and cold solves."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqp
from jaxqp import Status
from jaxqp._model.data import arrays_of
from jaxqp._model.shapes import AXES

from . import oracle, soft

pytestmark = pytest.mark.filterwarnings("ignore::jaxqp.SolveWarning")

COUNT = 100
VECTORS = ("c", "b", "h", "h_lower", "lb", "ub", "penalty")


class Editor:
    """Random edits of a batch, each made both to a `SolvedQP` and to plain arrays.

    Small whole numbers make ties, dependent rows and singular bases common. Most new limits admit
    the point `inside`, so that most problems stay feasible.
    """

    def __init__(self, seed, dtype=np.float64, **settings):
        self.rng = rng = np.random.default_rng(seed)
        rank = rng.integers(7, size=(COUNT, 1, 1))
        self.used = np.arange(6) < rank
        self.root, self.inside = self.draw(6, 6) * self.used, self.draw(6)
        self.arrays = dict(Q=self.root @ self.root.mT, A=self.draw(2, 6), G=self.draw(8, 6))
        self.arrays |= self.vectors(slack=0) | dict(lb=self.inside - 1, ub=self.inside + 2)
        qp = jaxqp.QP(**{name: array.astype(dtype) for name, array in self.arrays.items()})
        self.solved = jaxqp.SolvedQP(qp, **settings)

    def draw(self, *shape):
        whole = (np.arange(COUNT) % 2 == 0).reshape(-1, *[1] * len(shape))
        size = (COUNT, *shape)
        return np.where(whole, self.rng.integers(-2, 3, size), self.rng.standard_normal(size))

    def limits(self, values, slack=0.01):
        odds = [0.2, 0.25, 0.25 - slack, 0.3, slack]
        room = self.rng.choice([0, 1, 2, np.inf, -1], (2, *values.shape), p=odds)
        if slack:  # every fifth problem loses most limits, and is often unbounded
            room[:, ::5] = np.where(self.rng.random(room[:, ::5].shape) < 0.8, np.inf, 1)
        return values - room[0], values + room[1]

    def vectors(self, slack=0.01):
        b, values = (np.einsum("bij,bj->bi", self.arrays[name], self.inside) for name in "AG")
        limits = *self.limits(values, slack), *self.limits(self.inside, slack)
        named = dict(zip(("h_lower", "h", "lb", "ub"), limits, strict=True))
        return dict(c=self.draw(6), b=b, penalty=soft.penalties(self.rng, COUNT, 8), **named)

    def row(self):
        row = self.draw(6)
        h_lower, h = self.limits((row * self.inside).sum(axis=1))
        return row, dict(h=h, h_lower=h_lower, penalty=soft.penalties(self.rng, COUNT))

    def equality(self):
        """Often a multiple of one that is there."""
        row = np.where(self.rng.random((COUNT, 1)) < 0.2, 3 * self.arrays["A"][:, 0], self.draw(6))
        return row, (row * self.inside).sum(axis=1)

    def column(self, j):
        self.root[:, j], self.inside[:, j] = self.draw(6) * self.used[:, 0], 0
        lb, ub = self.limits(self.inside[:, j])
        Q = np.einsum("bij,bj->bi", self.root, self.root[:, j])
        column = dict(Q=Q, c=self.draw(), A=self.draw(2), G=self.draw(8), lb=lb, ub=ub)
        for name, values in column.items():
            self.arrays[name][..., j] = values
        self.arrays["Q"][:, j] = Q
        return column

    def update(self):
        self.arrays |= (vectors := self.vectors())
        yield self.solved.update(**vectors)

    def set_constraint(self):
        i, (row, limits) = self.rng.integers(-8, 8), self.row()
        for name, values in (limits | dict(G=row)).items():
            self.arrays[name][:, i] = values
        yield self.solved.set_constraint(i, row, **limits)

    def add_and_remove_constraint(self):
        i, (row, limits) = self.rng.integers(9), self.row()
        for name, values in (limits | dict(G=row)).items():
            self.arrays[name] = np.concatenate([self.arrays[name], values[:, None]], axis=1)
        yield self.solved.add_constraint(row, **limits)
        self.arrays |= {name: np.delete(self.arrays[name], i, 1) for name in ("G", *limits)}
        yield self.solved.remove_constraint(i)

    def set_equality(self):
        i, (row, b) = self.rng.integers(-2, 2), self.equality()
        self.arrays["A"][:, i], self.arrays["b"][:, i] = row, b
        yield self.solved.set_equality(i, row, b=b)

    def add_and_remove_equality(self):
        i, (row, b) = self.rng.integers(3), self.equality()
        for name, values in dict(A=row, b=b).items():
            self.arrays[name] = np.concatenate([self.arrays[name], values[:, None]], axis=1)
        yield self.solved.add_constraint(row, b=b)
        self.arrays |= {name: np.delete(self.arrays[name], i, 1) for name in "Ab"}
        yield self.solved.remove_equality(i)

    def set_variable(self):
        j = self.rng.integers(6)
        yield self.solved.set_variable(j, **self.column(j))

    def add_and_remove_variable(self):
        def resize(change):
            self.root, self.inside = change(self.root, 1), change(self.inside, 1)
            self.arrays |= {k: change(self.arrays[k], -1) for k in ("Q", "c", "A", "G", "lb", "ub")}
            self.arrays["Q"] = change(self.arrays["Q"], 1)

        resize(lambda array, axis: np.insert(array, 6, 0, axis))
        yield self.solved.add_variable(**self.column(6))
        j = self.rng.integers(7)
        resize(lambda array, axis: np.delete(array, j, axis))
        yield self.solved.remove_variable(j)

    def edit(self, kind):
        self.arrays = jax.tree.map(np.copy, self.arrays)  # JAX may share their memory
        for self.solved in getattr(self, kind)():  # noqa: B020
            yield self.solved


KINDS = (
    "update",
    "set_constraint",
    "add_and_remove_constraint",
    "set_equality",
    "add_and_remove_equality",
    "set_variable",
    "add_and_remove_variable",
)


def test_random_edits_equal_cold_solves_and_keep_the_factors():
    editor, statuses, refactored = Editor(0), [], 0
    assert editor.solved.solution.success.all()
    for kind in editor.rng.permutation(KINDS * 6 + ("update",) * 10):
        for solved in editor.edit(kind):
            for name, array in editor.arrays.items():
                np.testing.assert_array_equal(getattr(solved.qp, name), array)
            soft.assert_right(editor.arrays, solved.solution)
            statuses.append(np.asarray(solved.solution.status))
            refactored += solved.refactored.sum()
        cold = jaxqp.solve(**editor.arrays)
        decided = cold.status != Status.INACCURATE
        np.testing.assert_array_equal(solved.solution.status[decided], cold.status[decided])
        found, expected = solved.solution.objective[cold.success], cold.objective[cold.success]
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-8)

    assert refactored <= 0.002 * np.size(statuses)
    before, after = np.array(statuses[:-1]), np.array(statuses[1:])
    for failure in (Status.INFEASIBLE, Status.UNBOUNDED):
        assert ((before == failure) & (after == Status.SOLVED)).any()


@pytest.mark.parametrize("batching", ["sequential", "lock_step"])
def test_float32_edits_keep_their_factors_and_on_a_cpu_reach_the_last_bit(batching):
    """Q and the second equality are singular and dependent but for float32's rounding."""
    rng, wide = np.random.default_rng(4), batching == "sequential"
    root, A = rng.standard_normal((COUNT, 6, 6)), rng.standard_normal((COUNT, 1, 6))
    root[1::2, :, 4:] = 0
    root[::2] *= np.logspace(0, -2 if wide else 0, 6)
    arrays = dict(Q=root @ root.mT, A=A * [[1], [0.7]], b=[[0.1, 0.07]], h=1, h_lower=-1)
    arrays |= dict(G=rng.standard_normal((COUNT, 8, 6)), penalty=soft.penalties(rng, COUNT, 8))
    arrays |= dict(c=np.zeros((COUNT, 6)), lb=-9, ub=9)
    arrays = {name: np.asarray(array, np.float32) for name, array in arrays.items()}
    costs = rng.standard_normal((20, COUNT, 6)).astype(np.float32)

    solver = jaxqp.DualActiveSet(batching=batching)
    with jax.enable_x64(False):
        solved, refactored = jaxqp.SolvedQP(jaxqp.QP(**arrays), solver=solver), 0
        for c in costs:
            solved = solved.update(c=c)
            refactored += solved.refactored.sum()
        assert not jax.config.jax_enable_x64 and refactored <= 0.01 * len(costs) * COUNT
    x, given = solved.solution.x, jax.tree.map(np.float64, arrays_of(solved.qp))
    assert x.dtype == np.float32 and solved.success.all()
    given = {k: np.broadcast_to(v, (COUNT, *v.shape[-len(AXES[k]) :])) for k, v in given.items()}
    soft.assert_right(given, solved.solution, 1e-5 if wide else 1e-3)
    if wide:
        exact = jaxqp.solve(**given | dict(A=given["A"] * [[1], [0]], b=given["b"] * [1, 0])).x
        assert (abs(x - exact).max(axis=1) < 1.2e-7 * abs(exact).max(axis=1))[::2].all()


def test_a_q_that_is_convex_only_where_the_equalities_hold():
    editor = Editor(5)
    arrays, row = editor.arrays, editor.arrays["A"][:, 0]
    arrays["Q"] = arrays["Q"] + np.eye(6) - 1e3 * row[:, :, None] * row[:, None]
    editor.solved = jaxqp.SolvedQP(jaxqp.QP(**arrays))
    (moved,) = editor.edit("update")
    kept = np.flatnonzero(~moved.refactored)
    soft.assert_right({k: v[kept] for k, v in editor.arrays.items()}, moved.solution[kept])
    assert moved.success.mean() > 0.5 and len(kept) > 0.95 * COUNT
    freed = editor.solved.set_equality(0, np.zeros((COUNT, 6)), b=np.zeros(COUNT))
    assert (freed.status[moved.success] == Status.NONCONVEX).all()


def test_an_edit_that_changes_nothing_takes_no_step():
    editor = Editor(1)
    same = editor.solved.update(**{name: editor.arrays[name] for name in VECTORS})
    assert same.solution.success.all() and not same.solution.steps.any()
    np.testing.assert_allclose(same.solution.x, editor.solved.solution.x, atol=1e-10)


def test_bad_data_is_named_harms_no_neighbour_and_can_be_undone():
    editor = Editor(2)
    solved, arrays = editor.solved, editor.arrays
    good = {name: arrays[name][..., 0] for name in ("Q", "c", "A", "G", "lb", "ub")}
    bad = jax.tree.map(np.copy, good)
    bad["G"][0, 0], bad["c"][1], bad["Q"][2, 1] = np.nan, np.nan, 100.0
    # This variable ends at a bound, so the lost convexity does not show on its face.
    bad["Q"][3, 0], bad["lb"][3], bad["ub"][3] = -1.0, *(editor.inside[3, 0] + [0, 1e-6])

    broken = solved.set_variable(0, **bad)
    expected = [Status.INVALID_INPUT] * 2 + [Status.NONCONVEX] * 2 + [Status.SOLVED] * (COUNT - 4)
    assert broken.solution.status.tolist() == expected
    mended = broken.set_variable(0, **good)
    assert np.flatnonzero(mended.refactored).tolist() == [0, 1, 2, 3]
    np.testing.assert_allclose(mended.solution.objective, solved.solution.objective, atol=1e-9)
    assert not mended.set_variable(0, **good).refactored.any()

    drifted = eqx.tree_at(
        lambda solved: solved._stored.workspace.basis.directions,
        solved,
        replace_fn=lambda directions: directions * (1 + 1e-5 * editor.rng.random((6, 6))),
    )
    caught = drifted.set_variable(0, **good)
    assert caught.refactored.mean() > 0.5
    assert caught.solution.success.all()
    soft.assert_right(arrays, caught.solution)


def test_thousands_of_edits_do_not_drift_and_stay_cheap():
    rng, n, edits = np.random.default_rng(3), 50, 3000
    root, A, G = (rng.standard_normal(shape) for shape in ((n, 40), (5, n), (n, n)))
    problem = dict(Q=root @ root.T, c=30 * rng.standard_normal(n), A=A, b=np.zeros(5), G=G)
    problem |= dict(h=np.ones(n), lb=-np.ones(n), ub=np.ones(n))
    solved = jaxqp.SolvedQP(jaxqp.QP(**problem))

    def edit(carry, drawn):
        (solved, root), (j, nudge) = carry, drawn
        root, qp = root.at[j].add(nudge[:40]), solved.qp
        column = dict(c=qp.c[j] + 10 * nudge[40], A=qp.A[:, j] + nudge[:5], G=qp.G[:, j] + nudge)
        solved = solved.set_variable(j, Q=root @ root[j], **column)
        return (solved, root), (solved.solution.success, solved.refactored, solved.solution.steps)

    drawn = rng.integers(n, size=edits), 0.1 * rng.standard_normal((edits, n))
    (last, _), (success, refactored, steps) = jax.lax.scan(edit, (solved, root), drawn)
    assert success.all() and not refactored.any()
    assert steps.mean() < solved.solution.steps / 4
    final = {name: getattr(last.qp, name) for name in problem}
    oracle.assert_optimal(final, last.solution, 1e-13)
    cold = jaxqp.SolvedQP(last.qp).solution
    np.testing.assert_allclose(last.solution.x, cold.x, atol=1e-10)


@pytest.fixture(scope="module")
def free():
    """The least of |x - (1, 2)|^2 / 2, in float32 and with no constraint at all."""
    return jaxqp.SolvedQP(jaxqp.QP(np.eye(2, dtype=np.float32), [-1, -2]))


def test_edits_bring_blocks_that_were_absent(free):
    cut = free.add_constraint([1, 1], h=1)
    boxed = cut.update(lb=[[0.5, 0], [2, 0]])
    assert boxed.solution.status.tolist() == [Status.SOLVED, Status.INFEASIBLE]
    priced, level = cut.update(penalty=0.5), free.add_equality([1, -1], b=0)
    edited = cut, boxed, priced, level, cut.remove_constraint(0)
    for solved, x in zip(edited, ([0, 1], [0.5, 0.5], [0.5, 1.5], [1.5, 1.5], [1, 2]), strict=True):
        assert solved.solution.x.dtype == np.float32 and not solved.refactored.any()
        np.testing.assert_allclose(solved.solution.x.reshape(-1, 2)[0], x, atol=1e-6)


def test_the_solution_is_differentiable_through_an_edit(free):
    def closed_form(row, h, penalty):
        target = jnp.array([1, 2], row.dtype)
        return target - row * jnp.minimum((row @ target - h) / (row @ row), penalty)

    def edited(row, h, penalty):
        return free.add_constraint(row, h=h, penalty=penalty).solution.x

    def jacobians(function):
        mapped = jax.vmap(jax.jacrev(function, (0, 1, 2)), (None, None, 0))
        return jax.jit(mapped)(jnp.array([1.0, 3.0]), 2.0, jnp.array([0.25, 1.0, np.inf]))

    with jax.enable_x64(False):
        found, expected = jacobians(edited), jacobians(closed_form)
    np.testing.assert_allclose(np.dstack(found), np.dstack(expected), atol=1e-6)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda solved: solved.update(c=[1, 2, 3]), r"c has shape \(3,\)"),
        (lambda solved: solved.update(h=1), "h was given without G"),
        (lambda solved: solved.add_constraint([1, 1]), "h or h_lower"),
        (lambda solved: solved.add_constraint([1, 1, 1], h=0), r"row has shape \(3,\)"),
        (lambda solved: solved.remove_constraint(0), "0 rows in G"),
        (lambda solved: solved.set_equality(0, b=1), "0 rows in A"),
        (lambda solved: solved.add_constraint([1, 1], b=1, penalty=1), "b makes a hard equality"),
        (lambda solved: solved.update(penalty=1), "penalty was given without G"),
        (lambda solved: solved.add_variable(Q=[1, 1], c=0), r"Q has shape \(2,\).*expected \(3,\)"),
        (lambda solved: solved.set_variable(0, G=[1]), r"G has shape \(1,\)"),
        (lambda solved: solved.set_variable(2, c=1), "j is out of range"),
        (lambda solved: solved.remove_variable(0.5), "j must be a single integer"),
    ],
)
def test_bad_arguments_are_named(free, edit, message):
    with pytest.raises(ValueError, match=message):
        edit(free)
