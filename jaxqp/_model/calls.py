"""Calls written for another solver, answered with the spelling that works here."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_SETTING = "It is a setting of the solver: pass solver=jaxqp.DualActiveSet({}=...)."
_CURES = {
    keyword: cure
    for keywords, cure in {
        "tol tolerance solver_tol eps eps_abs eps_rel atol rtol": _SETTING.format("tol"),
        "max_steps max_iter max_iters maxiter max_iterations": _SETTING.format("max_steps"),
        "batching": _SETTING.format("batching"),
        "fallback": _SETTING.format("fallback"),
        "P H q f": "The objective is x'Qx/2 + c'x: pass Q and c.",
        "C l u": "Rows with limits are h_lower <= G x <= h: pass G, h and h_lower.",
        "x0 initvals init_params": "Pass warm_start=jaxqp.WarmStart(x=...) to solve.",
    }.items()
    for keyword in keywords.split()
}


def with_cures(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Explain a call that does not fit the signature. One that fits pays nothing for this."""

    @functools.wraps(function)
    def explained(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        try:
            return function(*args, **kwargs)
        except TypeError:
            message = _explain(function, args, kwargs)
            if message is None:
                raise
            raise TypeError(message) from None

    return explained


def _explain(
    function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> str | None:
    parameters = inspect.signature(function).parameters
    caller = "QP" if function.__name__ == "__init__" else function.__qualname__
    positional = [name for name, p in parameters.items() if p.kind is p.POSITIONAL_OR_KEYWORD]
    if len(args) > len(positional) and "G" in parameters:
        leading = ", ".join(name for name in positional if name != "self")
        return (
            f"{caller}() takes its constraints as keywords, since every library orders them"
            f" differently: write {caller}({leading}, G=G, h=h, A=A, b=b)."
        )
    for keyword in kwargs:
        if keyword not in parameters and keyword in _CURES:
            return f"{caller}() got an unexpected keyword argument {keyword!r}. {_CURES[keyword]}"
    return None
