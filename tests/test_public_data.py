"""Public problems from qpbenchmark, where a copy lies beside the project."""

from pathlib import Path

import numpy as np
import pytest

import jaxqp

DATA = Path(__file__).parents[2] / "shared" / "data"
FIELDS = ("Q", "c", "A", "b", "G", "h_lower", "h", "lb", "ub")

pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="../shared/data is absent")


@pytest.mark.parametrize("name", ["mpc/LIPMWALK", "ik/mobile_stretch", "maros_meszaros/QSHARE2B"])
def test_the_reference_optimum_is_found(name):
    data = np.load(DATA / f"{name}.npz")
    solution = jaxqp.solve(**{key: data[key] for key in FIELDS}, throw=True)
    np.testing.assert_allclose(solution.objective, data["objective"], rtol=1e-7, atol=1e-11)
    unique = data["unique"]
    np.testing.assert_allclose(np.asarray(solution.x)[unique], data["x"][unique], atol=1e-6)
