"""The efficient frontier example, in its short form."""

import numpy as np
import pytest


def test_the_frontier_runs_from_least_risk_to_most_return(tmp_path):
    pytest.importorskip("skfolio")
    from examples import efficient_frontier

    found = efficient_frontier.main(quick=True, plot=str(tmp_path / "frontier.png"))
    assert found["difference"] < 1e-9 and len(found["weights"]) > 10
    np.testing.assert_allclose(found["weights"].sum(axis=1), 1)
    assert (np.diff(found["risk"]) > -1e-12).all() and (np.diff(found["reward"]) > -1e-12).all()
    # With a cap of a quarter, the most return comes from the four best stocks.
    np.testing.assert_allclose(found["reward"][-1], np.sort(found["mean"])[-4:].mean())
    assert (tmp_path / "frontier.png").stat().st_size
