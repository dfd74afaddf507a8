"""The methods that the shared suite and the benchmark run."""

import jaxqp

METHODS = [
    jaxqp.DualActiveSet,
    jaxqp.PrimalActiveSet,
    jaxqp.ParametricLevel,
    jaxqp.Wolfe,
    jaxqp.PrincipalPivoting,
    jaxqp.ProximalMultipliers,
]
