"""A factor that fails is part of the work, and no fault for `jax_debug_nans` to report."""

import jax
import numpy as np
import pytest

import jaxqp


def saddle(dtype, c=(-1, -2)):
    """Convex only where its equality holds."""
    Q, A = np.array([[1, 0], [0, -1]], dtype), np.array([0, 1], dtype)
    return jaxqp.QP(Q, jax.numpy.asarray(c, dtype), A=A, b=1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_solve_outside_jit(dtype):
    with jax.debug_nans(True):
        np.testing.assert_allclose(saddle(dtype).solve().x, [1, 1], rtol=1e-6)


def test_under_transformations_and_at_other_doors():
    def first(c):
        return saddle(np.float64, c).solve().x[0]

    c = np.array([-1.0, -2])
    with jax.debug_nans(True):
        np.testing.assert_allclose(jax.vmap(first)(c[None]), [1])
        np.testing.assert_allclose(jax.grad(first)(c), [-1, 0], atol=1e-12)
        edited = jaxqp.SolvedQP(saddle(np.float64)).update(b=[2])
        np.testing.assert_allclose(edited.solution.x, [1, 2])
