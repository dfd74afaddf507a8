"""pandas input. Its numbers are read by position, so its labels must agree in order."""

import collections
import itertools
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from .shapes import ALL_AXES

_BATCH = "*"


def without_pandas_types(value: Any) -> Any:
    """A nullable or mixed table of numbers as a NumPy array, with NaN for what is missing."""
    pandas = sys.modules.get("pandas")  # if it was never imported, nothing is of its types
    if pandas is None:
        return value
    if isinstance(value, pandas.DataFrame):
        dtypes = list(value.dtypes)
    elif isinstance(value, pandas.Series | pandas.Index | pandas.api.extensions.ExtensionArray):
        dtypes = [value.dtype]
    else:
        return value
    plain = [getattr(dtype, "numpy_dtype", dtype) for dtype in dtypes]
    if not plain or not all(isinstance(d, np.dtype) and d.kind in "fiub" for d in plain):
        return value
    common = np.result_type(*plain)
    if not np.asarray(value.isna()).any():
        return value.to_numpy(common)
    return value.to_numpy(common if common.kind == "f" else float, na_value=np.nan)


def check_labels(given: Mapping[str, Any]) -> None:
    """Refuse two axes that count the same things, and have the same labels in another order."""
    pandas = sys.modules.get("pandas")
    if pandas is None:
        return
    found = collections.defaultdict(list)
    for name, value in given.items():
        if name in ALL_AXES and isinstance(value, pandas.DataFrame | pandas.Series):
            meanings = (_BATCH + ALL_AXES[name])[-value.ndim :]
            for meaning, axis in zip(meanings, ("index", "columns"), strict=False):
                found[meaning].append((name, axis, list(getattr(value, axis))))
    for axes in found.values():
        for (first, its_axis, ours), (name, axis, theirs) in itertools.combinations(axes, 2):
            if ours != theirs and collections.Counter(ours) == collections.Counter(theirs):
                raise ValueError(
                    f"{first}.{its_axis} and {name}.{axis} have the same labels in a different"
                    " order, and jaxqp reads by position. Align them with"
                    f" {name}.reindex({axis}={first}.{its_axis}), or pass {name}.to_numpy() if the"
                    " positions are right."
                )
