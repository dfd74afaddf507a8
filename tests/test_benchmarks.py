"""The benchmark command runs, checks its answers, and survives a solver that hangs."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from benchmarks import robustness
from benchmarks.isolation import isolated
from benchmarks.reference import largest_error


def test_the_main_command_prints_tables_and_saves_a_chart(tmp_path):
    pytest.importorskip("daqp")
    options = "--workloads dense-5 --solvers jaxqp daqp --batch 4 --no-gradient --all-cores"
    chart = tmp_path / "speed.svg"
    command = [sys.executable, "-m", "benchmarks", *options.split(), "--time-limit", "600"]
    run = subprocess.run(
        [*command, "--chart", chart], cwd=Path(__file__).parents[1], capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert "| dense-5" in run.stdout and "jaxqp solve / DAQP solve" in run.stdout
    assert "<svg" in chart.read_text()


def test_a_process_that_hangs_is_stopped():
    assert isolated(time.sleep, 600, time_limit=0.1) == {"failure": "stopped after 0.1 s"}


def test_a_nan_counts_as_an_error():
    assert largest_error(np.array([1, np.nan]), np.ones(2)) == np.inf


def test_peers_are_judged_on_planted_problems(capsys):
    pytest.importorskip("daqp"), pytest.importorskip("piqp")
    robustness.main(["--planted", "100", "--solvers", "daqp", "piqp"])
    _, *entries = capsys.readouterr().out.strip().splitlines()[-1].strip("|").split("|")
    for entry in entries:
        right, refused, lied = map(int, entry.split("/"))
        assert right + refused + lied == 100 and right > 60
