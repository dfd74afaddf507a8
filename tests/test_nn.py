"""The layers as Equinox users meet them, in float32."""

from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxqp
from jaxqp.nn import Projection, QPLayer

from . import oracle

SAVED = Path(__file__).with_name("saved_layers.eqx")
INPUTS = np.random.default_rng(0).standard_normal((32, 4)).astype(np.float32)


def layer(seed):
    return QPLayer(4, 1, 6, key=jax.random.key(seed), dtype=jnp.float32)


def simplex(total=1.0, **options):
    return Projection(A=np.ones(4, np.float32), b=total, lb=0.0, ub=np.inf, **options)


def onto_simplex(v):
    """By sorting, with no QP."""
    shifts = (np.cumsum(-np.sort(-v), -1) - 1) / np.arange(1, v.shape[-1] + 1)
    return np.maximum(v - shifts.max(-1, keepdims=True), 0)


def train(model, loss, optimiser, steps):
    """The loop of Equinox's own documentation."""

    @eqx.filter_jit
    def step(model, state):
        value, gradient = eqx.filter_value_and_grad(loss)(model)
        updates, state = optimiser.update(gradient, state, eqx.filter(model, eqx.is_array))
        return eqx.apply_updates(model, updates), state, value

    state, losses = optimiser.init(eqx.filter(model, eqx.is_array)), []
    for _ in range(steps):
        model, state, value = step(model, state)
        losses.append(float(value))
    return model, losses


def assert_solves(layer, inputs, tol):
    solution = layer.solve(inputs)
    shared = {name: getattr(layer, name) for name in ("Q", "A", "b", "G", "h")}
    problem = {
        name: np.broadcast_to(value, (len(inputs), *value.shape)) for name, value in shared.items()
    }
    oracle.assert_optimal(problem | {"c": inputs}, solution, tol)


def test_a_layer_solves_its_problem():
    assert_solves(layer(0), INPUTS, 1e-5)
    assert layer(0)(INPUTS).dtype == np.float32
    np.testing.assert_array_equal(layer(0)(INPUTS), layer(0).solve(INPUTS).x)


@pytest.mark.parametrize("size", [0, 1e-3, 1, 30, 1e3])
@pytest.mark.parametrize("rank_one", [False, True])
def test_any_parameters_give_a_strictly_convex_and_feasible_problem(size, rank_one):
    rng = np.random.default_rng(1)

    def draw(leaf):
        shape = leaf.shape[-1:] if rank_one else leaf.shape
        return jnp.broadcast_to(size * rng.standard_normal(shape), leaf.shape).astype(leaf.dtype)

    for _ in range(10):
        wild = jax.tree.map(draw, layer(0))
        assert np.linalg.eigvalsh(np.asarray(wild.Q, float)).min() > 5e-4
        assert np.all(wild.G @ wild.point < wild.h)
        assert wild.solve(INPUTS).success.all()


def test_a_network_trains_and_weight_decay_leaves_fixed_constraints_alone():
    linear = eqx.nn.Linear(4, 4, key=jax.random.key(1), dtype=jnp.float32)
    before = eqx.nn.Sequential([linear, layer(2), simplex(learn="lb")])
    targets = onto_simplex(INPUTS[:, ::-1])
    after, losses = train(
        before,
        lambda model: jnp.mean((jax.vmap(model)(INPUTS) - targets) ** 2),
        optax.adamw(0.03, weight_decay=0.1),
        steps=150,
    )
    assert losses[-1] < 0.1 * losses[0]
    for old, new in zip(*(jax.tree.leaves(model[1]) for model in (before, after)), strict=True):
        assert np.abs(new - old).max() > 0.01
    for name, old in before[2].constraints.items():
        assert np.array_equal(after[2].constraints[name], old) == (name != "lb")


def test_a_projection_finds_the_nearest_point():
    np.testing.assert_allclose(simplex()(INPUTS), onto_simplex(INPUTS), atol=1e-6)
    assert simplex()(INPUTS).dtype == np.float32


def test_traced_constraints_work_and_get_no_gradient():
    stacked = eqx.filter_vmap(simplex)(jnp.ones((32, 1), jnp.float32))
    np.testing.assert_array_equal(stacked.constraints["b"], np.ones((32, 1)))
    gradient = jax.grad(lambda layer: layer.constraints["b"].sum())(stacked)
    assert not gradient.constraints["b"].any()


def test_a_learned_limit_that_is_infinite_survives_weight_decay():
    decayed = jax.tree.map(lambda leaf: leaf - 0.1 * leaf, simplex(learn=True))
    np.testing.assert_allclose(decayed(INPUTS), onto_simplex(INPUTS), atol=1e-6)


def test_the_saved_layers_still_load_and_mean_the_same():
    qp_layer, projection = eqx.tree_deserialise_leaves(SAVED, (layer(5), simplex(7.0, learn="b")))
    assert [leaf.shape for leaf in jax.tree.leaves(qp_layer)] == [
        (4, 4),
        (1, 4),
        (6, 4),
        (4,),
        (6,),
    ]
    expected = [
        [0.19936, -0.66812, 0.29741, 0.30857],
        [0.43936, -0.96478, 0.21124, 0.16455],
    ]  # by quadprog
    np.testing.assert_allclose(qp_layer(INPUTS)[:2], expected, atol=1e-4)
    np.testing.assert_allclose(projection(INPUTS), onto_simplex(INPUTS), atol=1e-6)


def test_layers_round_trip_through_a_file(tmp_path):
    model = eqx.nn.Sequential([layer(3), simplex(learn=["b"])])
    eqx.tree_serialise_leaves(tmp_path / "model.eqx", model)
    like = eqx.filter_eval_shape(lambda: eqx.nn.Sequential([layer(4), simplex(2.0, learn=["b"])]))
    assert eqx.tree_equal(eqx.tree_deserialise_leaves(tmp_path / "model.eqx", like), model)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: QPLayer(0, key=jax.random.key(0)), "n must"),
        (lambda: QPLayer(2, -1, key=jax.random.key(0)), "n_equalities must"),
        (lambda: QPLayer(2, 0, 1.5, key=jax.random.key(0)), "n_inequalities must"),
        (lambda: layer(0)(np.ones(5)), "c has shape"),
        (lambda: simplex(learn="G"), "learn names 'G'"),
        (lambda: simplex(smoothing=-1), "smoothing must"),
        (lambda: simplex(solver="fast"), "solver must"),
        (lambda: simplex()(np.ones(5)), "A has shape"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


def test_an_empty_region_is_reported():
    with pytest.raises(jaxqp.SolveError, match="INFEASIBLE"):
        simplex(total=-1.0).solve(INPUTS, throw=True)
