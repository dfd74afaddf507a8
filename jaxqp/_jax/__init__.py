"""How the solvers meet JAX: control flow, batching and compilation."""
