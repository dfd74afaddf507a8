"""Batches over two devices and over two processes, against the same batch on one device."""

import functools
import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

import jaxqp

ROOT = Path(__file__).parents[1]
SPLIT, WHOLE = PartitionSpec("batch"), PartitionSpec()
_rng = np.random.default_rng(0)
Q, G = np.eye(3) + 0.5, _rng.standard_normal((4, 3))
COSTS = 2 * _rng.standard_normal((6, 3))
COSTS[2, 0] = np.nan  # a failed member, which must not reach the shared gradients


def two_devices(kind):
    return Mesh(jax.devices()[:2], "batch", axis_types=(kind,))


def minimisers(Q, G, c, **options):
    return jaxqp.solve(Q, c, G=G, h=0.3, lb=-1, **options).x


def with_gradients(function):
    def loss(*arrays):
        x = function(*arrays)
        return jnp.sum(jnp.sin(x)), x

    return jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True))


on_one_device = with_gradients(minimisers)


def assert_as_on_one_device(function, costs):
    size = len(costs)
    gradients, x = with_gradients(function)(Q, G, costs)
    # Members that fail add nothing, so one compiled reference serves every size.
    padded = np.where(np.arange(6)[:, None] < size, COSTS, np.nan)
    (of_Q, of_G, of_c), expected = on_one_device(Q, G, padded)
    assert np.abs(of_Q).min() > 0 and np.abs(of_G).max() > 0
    for got, wanted in zip(
        (*gradients, x), (of_Q, of_G, of_c[:size], expected[:size]), strict=True
    ):
        np.testing.assert_allclose(got, wanted, atol=1e-12, equal_nan=False)
    return x


@pytest.mark.parametrize("batching", ["sequential", "lock_step"])
def test_a_mesh_takes_a_batch_that_does_not_divide(batching):
    mesh = jax.make_mesh((1, 2), ("rows", "columns"))
    solver = jaxqp.DualActiveSet(batching=batching, fallback=False)
    assert_as_on_one_device(functools.partial(minimisers, mesh=mesh, solver=solver), COSTS[:5])


def test_each_device_reads_its_share_of_an_uneven_batch_in_place():
    """And keeps its own factors. The batch has two axes, and the matrices only the first."""
    rows, c = _rng.standard_normal((7, 1, 4, 3)), COSTS[:2]
    options = dict(mesh=two_devices(AxisType.Auto), solver=jaxqp.DualActiveSet(fallback=False))
    spread = with_gradients(functools.partial(minimisers, **options)).lower(Q, rows, c).compile()
    shapes = set(re.findall(r"f64\[([\d,]+)\]", spread.as_text()))
    assert "4,2,3" in shapes and not {"8,4,3", "8,1,4,3", "8,2,3,3", "7,2,3,3"} & shapes
    found, expected = (
        spread(Q, rows, c),
        jax.grad(lambda *a: jnp.sin(minimisers(*a)).sum(), (0, 1, 2))(Q, rows, c),
    )
    for got, wanted in zip(found[0], expected, strict=True):
        np.testing.assert_allclose(got, wanted, atol=1e-12)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_sharded_inputs_under_jit(kind):
    sharding = NamedSharding(two_devices(kind), SPLIT)
    x = assert_as_on_one_device(minimisers, jax.device_put(COSTS, sharding))
    assert kind == AxisType.Auto or x.sharding.is_equivalent_to(sharding, 2)


def test_an_editable_batch_lowers_under_an_explicit_mesh():
    mesh = two_devices(AxisType.Explicit)
    edit = jax.jit(lambda c: jaxqp.SolvedQP(jaxqp.QP(Q, c, lb=0)).update(c=-c).solution.x)
    with jax.set_mesh(mesh):
        program = edit.lower(jax.device_put(COSTS, NamedSharding(mesh, WHOLE)))
    assert program.out_info.shape == COSTS.shape


def test_inside_a_users_shard_map():
    specs = dict(in_specs=(WHOLE, WHOLE, SPLIT), out_specs=SPLIT)
    function = jax.shard_map(minimisers, mesh=two_devices(AxisType.Auto), **specs)
    assert_as_on_one_device(function, COSTS)


@pytest.mark.parametrize(
    "options",
    [
        dict(lb=0),
        dict(G=G, h=0, penalty=1, smoothing=0.1, warm_start=jaxqp.WarmStart(x=np.ones(3))),
    ],
    ids=["constant limits", "every option"],
)
def test_other_problems_trace_inside_a_users_shard_map(options):
    """Its checks of what varies over the mesh all happen while tracing."""
    specs = dict(in_specs=(WHOLE, SPLIT), out_specs=SPLIT, mesh=two_devices(AxisType.Auto))
    function = jax.shard_map(lambda Q, c: jaxqp.solve(Q, c, **options).objective, **specs)
    gradient = jax.eval_shape(jax.grad(lambda Q: function(Q, COSTS).sum()), Q)
    assert gradient.shape == Q.shape


@pytest.mark.parametrize("size", [5, 6])
def test_every_field_keeps_its_batch_axis_under_a_gradient(size):
    def loss(c):
        solution = jaxqp.solve(Q, c, G=G, h=0.3, mesh=two_devices(AxisType.Auto))
        return solution.x.sum(), solution

    _, solution = jax.eval_shape(jax.grad(loss, has_aux=True), COSTS[:size])
    assert solution.z_box.shape == (size, 3)
    assert {len(leaf) for leaf in jax.tree.leaves(solution)} == {size}


def test_a_mesh_must_be_a_mesh():
    with pytest.raises(ValueError, match="mesh must be"):
        minimisers(Q, G, COSTS, mesh=jax.devices())


def gradient_of_the_launch_script(costs):
    """In closed form, from the one set of free variables that meets the KKT conditions."""
    total = np.zeros((3, 3))
    for c in costs:
        for free in np.ndindex(2, 2, 2):
            inverse = np.linalg.pinv(Q * np.outer(free, free))
            x = -inverse @ c
            if x.min() > -1e-12 and (Q @ x + c).min() > -1e-12:
                total -= np.outer(inverse @ x, x)
    return (total + total.T) / costs.size


def test_two_processes_get_the_gradient_of_one(tmp_path):
    page = (ROOT / "docs" / "devices.md").read_text()
    script = tmp_path / "launch.py"
    script.write_text(re.search(r'```python title="launch.py"\n(.*?)```', page, re.DOTALL)[1])
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = os.environ | {"PYTHONPATH": str(ROOT), "JAX_PLATFORMS": "cpu"}
    processes = [
        subprocess.Popen(
            [sys.executable, script, address, "2", rank],
            env=environment,
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in "01"
    ]
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()

    costs = np.vstack([np.random.default_rng(rank).standard_normal((64, 3)) for rank in range(2)])
    for process, output in zip(processes, outputs, strict=True):
        assert process.returncode == 0
        gradient = json.loads(re.search(r"\[\[.*\]\]", output)[0])
        np.testing.assert_allclose(gradient, gradient_of_the_launch_script(costs), atol=1e-5)
