"""The calls of other JAX libraries, answered by jaxqp. Neither library needs to be installed."""

from . import jaxopt, qpax

__all__ = ["jaxopt", "qpax"]
