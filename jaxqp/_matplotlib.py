"""Matplotlib is optional, so it is imported only when something is drawn."""

from types import ModuleType


def pyplot() -> ModuleType:
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise ImportError(
            "Plotting needs Matplotlib: install jaxqp with its `plot` extra, or run"
            " `pip install matplotlib`."
        ) from error
    return matplotlib.pyplot
