"""jaxqp and its peers in JAX as jitted functions of a batch, which give x first, then the rest."""

import jax
import jax.numpy as jnp
import numpy as np

from .workloads import batch_axes

HARD_PRICE = 1e5  # of a hard limit, for a solver whose rows are all soft


def on_device(data, dtype=np.float64):
    return {key: jnp.asarray(value, dtype) for key, value in data.items()}


def jaxqp_solve(data, **options):
    import jaxqp

    def solve(problem):
        found = jaxqp.solve(**problem, **options)
        return found.x, found.y, found.z, found.z_box, found.success, found.steps

    return _over_batch(solve, data)


def qpax_solve(data):
    import qpax

    return _over_batch(lambda problem: qpax.solve_qp(*_without_bounds(problem)), data)


def qpax_differentiable(data):
    import qpax

    return _over_batch(lambda problem: (qpax.solve_qp_primal(*_without_bounds(problem)),), data)


def qpax_elastic(data):
    import qpax

    return _over_batch(lambda problem: qpax.solve_qp_elastic(*_all_soft(problem)), data)


def elastiqp_solve(data):
    return _over_batch(lambda problem: (elastiqp_minimiser(problem),), data)


def elastiqp_minimiser(problem):
    """Of one problem. Like jaxqp, it solves to rounding and prepares no smoothed derivative."""
    import elastiqp.jax

    return elastiqp.jax.solve(*_all_soft(problem), eps_abs=1e-9, target_kappa=0.0, ruiz=False).x


def moreau_solve(data):
    """Moreau takes sparse matrices: those of the data are full, and a bound's row has one entry."""
    import moreau
    from moreau.jax import Solver

    n = data["c"].shape[-1]
    p, m = (data[key].shape[-1] if key in data else 0 for key in "bh")
    bounds = [np.eye(n, dtype=bool) for key in ("ub", "lb") if key in data]
    pattern = np.concatenate([np.ones((p + m, n), bool), *bounds])
    cones = moreau.Cones(num_zero_cones=p, num_nonneg_cones=len(pattern) - p)
    solver = Solver(n, len(pattern), *_csr(np.ones((n, n), bool)), *_csr(pattern), cones=cones)

    def solve(problem):
        Q, c, A, b, G, h = _without_bounds(problem)
        rows = jnp.concatenate([A, G])[pattern]
        found = solver.solve(Q.ravel(), rows, c, jnp.concatenate([b, h]))
        return found.x, found.z

    return _over_batch(solve, data)


def _over_batch(solve, data):
    return jax.jit(jax.vmap(solve, in_axes=(batch_axes(data),)))


def _without_bounds(problem):
    """Q, c, A, b, G and h, with the bounds as further rows of G."""
    n = len(problem["c"])
    no_rows, none = jnp.zeros((0, n)), jnp.zeros(0)
    G, h = [problem.get("G", no_rows)], [problem.get("h", none)]
    for key, sign in (("ub", 1), ("lb", -1)):
        if key in problem:
            G.append(sign * jnp.eye(n))
            h.append(sign * problem[key])
    A, b = problem.get("A", no_rows), problem.get("b", none)
    return problem["Q"], problem["c"], A, b, jnp.concatenate(G), jnp.concatenate(h)


def _all_soft(problem):
    """Q, c, G, h and a price for each row, of a problem without equalities."""
    Q, c, _, _, G, h = _without_bounds(problem)
    prices = problem.get("penalty", jnp.zeros(0))
    return Q, c, G, h, jnp.concatenate([prices, jnp.full(len(h) - len(prices), HARD_PRICE)])


def _csr(pattern):
    return np.concatenate([[0], np.cumsum(pattern.sum(axis=1))]), np.nonzero(pattern)[1]
