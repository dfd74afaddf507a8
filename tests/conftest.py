"""Settings for every test: float64 on, two CPU devices, and quick compilation."""

import gc
import os

import jax
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
# Compilation is nearly all of the suite's time. Each of these can halve it, the second only in
# JAX 0.10. An empty XLA_FLAGS undoes them.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0"
    " --xla_backend_extra_options=xla_cpu_disable_new_fusion_emitters",
)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
gc.set_threshold(100_000)  # tracing makes many objects, and few of them are garbage


@pytest.fixture(autouse=True, scope="module")
def _forget_compiled_programs():
    """Each program takes many memory maps, and a process may hold only so many."""
    yield
    jax.clear_caches()


@pytest.fixture
def on_cpu():
    """For a test of the CPU's own form, on a machine whose default device is another."""
    with jax.default_device(jax.devices("cpu")[0]):
        yield
