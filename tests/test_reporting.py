"""Failures reach the user under every transformation, with their cause and cure.

A closed formula stands in for the engine, so that each case compiles in a moment.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jaxqp
from jaxqp import Status
from jaxqp._reporting.report import report, warn_if_triangular

GOOD, BAD = np.array([1.0, 2.0]), np.array([np.nan, 2.0])
SPREAD = NamedSharding(Mesh(np.array(jax.devices()), ("batch",)), PartitionSpec("batch"))


def solve(c, throw=False):
    status = jnp.where(jnp.isnan(c).any(-1), Status.INVALID_INPUT, 0)
    answer = dict(x=jnp.where(jnp.isnan(c), 0, c), status=status)
    return report(answer, status, throw=throw, problem=dict(Q=jnp.eye(2), c=c))["x"]


def loss(c, throw=True):
    """Linear in x, so that its derivatives need no value of the answer."""
    return solve(c, throw).sum()


def batched(f):
    return lambda c: jax.vmap(f)(jnp.stack([GOOD, c]))


def on_each_device(f):
    specs = dict(in_specs=SPREAD.spec, out_specs=SPREAD.spec)
    return jax.shard_map(jax.vmap(f), mesh=SPREAD.mesh, **specs)


TRANSFORMS = {
    "grad": jax.grad,
    "jacfwd": jax.jacfwd,
    "jacrev": jax.jacrev,
    "hessian": lambda f: jax.hessian(lambda c: f(c) ** 2),
    "vmap": batched,
    "vmap of grad": lambda f: batched(jax.grad(f)),
    "grad of vmap": lambda f: jax.grad(lambda c: batched(f)(c).sum()),
}
COMPILED = TRANSFORMS | {
    "checkpoint": lambda f: jax.grad(jax.checkpoint(f)),
    "shard_map": lambda f: jax.grad(lambda c: on_each_device(f)(jnp.stack([c, c])).sum()),
    "scan": lambda f: jax.grad(lambda c: jax.lax.map(f, c[None]).sum()),
}


def message_of(call):
    with pytest.warns(jaxqp.SolveWarning) as caught:
        call()
    (warning,) = caught
    assert warning.filename == __file__
    return str(warning.message)


@pytest.mark.parametrize("name", COMPILED)
def test_throw_raises_under_jit(name):
    compiled = jax.jit(COMPILED[name](loss))
    assert_allclose(compiled(GOOD), jax.jit(COMPILED[name](lambda c: c.sum()))(GOOD))
    with pytest.raises((RuntimeError, ValueError), match="INVALID_INPUT"):  # JAX picks the type
        jax.block_until_ready(compiled(BAD))


@pytest.mark.parametrize("name", TRANSFORMS)
def test_outside_jit_there_is_one_warning_or_error(name):
    assert "c holds a NaN" in message_of(lambda: TRANSFORMS[name](lambda c: loss(c, False))(BAD))
    with pytest.raises(jaxqp.SolveError, match="c holds a NaN"):
        TRANSFORMS[name](loss)(BAD)
    TRANSFORMS[name](loss)(GOOD)


def test_nested_maps_give_the_index_in_the_order_of_the_result():
    c = np.ones((4, 2, 3, 5))  # the inner map, the variables, the outer map, a leading axis
    c[3, 0, 1, 4] = np.nan
    mapped = jax.vmap(jax.vmap(lambda c: solve(c.T)), in_axes=2)
    text = message_of(lambda: mapped(c))
    assert "1 of 60" in text and "index (1, 3, 4): c holds a NaN" in text


@pytest.mark.parametrize("maps", [0, 1, 2])
def test_under_jit_the_error_names_each_failed_member(maps):
    def checked(status):
        return report(status, status, throw=True)

    status = np.zeros((2, 3), np.int32)
    program = jax.jit([checked, jax.vmap(checked), jax.vmap(jax.vmap(checked))][maps])
    assert not program(status).any()
    status[0, 2] = status[1, 0] = Status.INFEASIBLE
    status[1, 1] = Status.NONCONVEX
    named = (
        r"3 of 6 .*INFEASIBLE at index \(0, 2\), \(1, 0\):.*NONCONVEX at index \(1, 1\):.*negate"
    )
    with pytest.raises((RuntimeError, ValueError), match=f"(?s){named}"):
        program(status).block_until_ready()


def test_under_jit_a_batch_on_several_devices_is_named_as_a_whole():
    program = jax.jit(lambda c: solve(c, throw=True))
    assert_allclose(program(jax.device_put(np.stack([GOOD, GOOD]), SPREAD)), [GOOD, GOOD])
    with pytest.raises((RuntimeError, ValueError), match="INVALID_INPUT at index 1"):
        program(jax.device_put(np.stack([GOOD, BAD]), SPREAD)).block_until_ready()


@pytest.mark.filterwarnings("error")
def test_without_throw_a_compiled_program_does_nothing_more():
    program = jax.jit(jax.vmap(solve))
    program(BAD[None])
    text = program.lower(BAD[None]).as_text()
    assert "callback" not in text and "reduce" not in text


def advice(status, solver=None, was_cut=True, **changes):
    qp = jaxqp.QP(**dict(Q=1, c=np.float32([1, 2])) | changes)
    context = dict(throw=False, was_cut=was_cut, problem=qp, solver=solver)
    return message_of(lambda: report(None, np.array(status), **context))


@pytest.mark.parametrize(
    ("status", "changes", "present", "absent"),
    [
        (4, dict(G=[1, np.nan], h=np.inf), "INVALID_INPUT: G holds a NaN. Check", "x64"),
        (4, dict(lb=np.inf, ub=np.inf), "lb holds +inf", "ub"),
        (4, dict(G=[1, 1], h=0, penalty=-1), "penalty is negative", "NaN"),
        (4, dict(c=np.float32([np.inf, 0])), "c holds an infinity", "NaN"),
        (3, dict(Q=-1), "to maximise, negate Q and c", "x64"),
        (3, dict(Q=[1, -1]), "negative curvature", "maximise"),
        (3, dict(Q=[1, -1e-8]), "x64", "maximise"),
        (1, {}, "`penalty`", "float32"),
        (5, dict(solver=jaxqp.Wolfe(max_steps=1)), "max_steps", "float32"),
        (6, {}, "x64", "fallback"),
        (6, dict(c=np.ones(2), was_cut=False), "`tol`", "float"),
        (6, dict(solver=jaxqp.DualActiveSet(fallback=False)), "fallback=False", "x64"),
    ],
)
def test_advice_names_the_cause_and_no_other(status, changes, present, absent):
    text = advice(status, **changes)
    assert present in text and absent not in text


def test_advice_under_jit_names_a_missing_fallback():
    solver = jaxqp.DualActiveSet(fallback=False)
    with pytest.raises((RuntimeError, ValueError), match=r"fallback=False.*Drop it"):
        jax.jit(lambda s: report(s, s, throw=True, solver=solver))(6).block_until_ready()


@pytest.fixture
def no_copy_of_matrices(monkeypatch):
    """An array that is spread over devices stands in for one on an accelerator."""
    asarray = np.asarray

    def watched(array, *args, **kwargs):
        assert not (isinstance(array, jax.Array) and array.ndim > 2), "a batch came to the host"
        return asarray(array, *args, **kwargs)

    monkeypatch.setattr(np, "asarray", watched)


@pytest.mark.usefixtures("no_copy_of_matrices")
def test_a_batch_on_other_devices_is_examined_there():
    full = np.tile(np.eye(2), (4, 1, 1))
    with warnings.catch_warnings(action="error"):
        warn_if_triangular(jax.device_put(full, SPREAD))
    full[3] = [[-2, 1], [0, -2]]
    Q = jax.device_put(full, SPREAD)
    assert "triangular" in message_of(lambda: warn_if_triangular(Q))
    assert "negate Q" in advice([0, 0, 0, 3], Q=Q, c=np.ones(2))


@pytest.mark.parametrize("batch", [(), (2,)])
def test_only_a_triangle_is_called_one(batch):
    corner = np.eye(3) + np.eye(3, k=2)
    for Q in (corner, corner.T):
        Q = jax.device_put(np.tile(Q, (*batch, 1, 1)))
        assert "triangular" in message_of(lambda Q=Q: warn_if_triangular(Q))
    with warnings.catch_warnings(action="error"):
        for Q in (np.eye(3), corner + 2 * corner.T, np.ones((3, 3))):
            warn_if_triangular(jax.device_put(np.tile(Q, (*batch, 1, 1))))
