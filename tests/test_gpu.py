"""A solve and its gradient, compiled by XLA's CUDA compiler without a device."""

import json
import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(
    find_spec("jax_cuda12_plugin") is None,
    reason="XLA's CUDA compiler is absent: pip install -e '.[cuda-compiler]'",
)

# Launches in the program and in its main loop, and that loop's kB a member, with 40% to spare.
CEILINGS = {"dense-20": (720, 24, 34), "factor-500": (820, 67, 280), "quad-100": (1120, 106, 3000)}


@pytest.mark.parametrize("name", CEILINGS)
def test_it_compiles_within_its_ceilings(name):
    """In a process of its own, as the compiler's flags must be set before JAX starts."""
    run = subprocess.run(
        [sys.executable, "-m", "benchmarks.gpu_counts", "--json", "--no-qpax", "--workloads", name],
        cwd=Path(__file__).parents[1],
        env=os.environ | {"JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert run.returncode == 0, run.stderr
    counts, (launches, loop_launches, kilobytes) = json.loads(run.stdout)[name], CEILINGS[name]
    assert counts["loop_launches"] < counts["launches"] <= launches
    assert 5 < counts["loop_launches"] <= loop_launches
    assert counts["loop_kilobytes"] <= kilobytes
    assert counts["hazards"] == 0
