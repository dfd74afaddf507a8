"""Where CVXPY keeps each entry of the parameters, and values at which to check that."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from jaxtyping import Float
from scipy import sparse

from .affine import Indices


@contextlib.contextmanager
def trial_values(parameters: Sequence[Any]) -> Iterator[Float[np.ndarray, " k"]]:
    """Give the parameters values for a while, and yield them, flattened and laid end to end.

    They are random, since the user's own may be absent, or zeros that would hide a mistake.
    """
    rng, states = np.random.default_rng(0), [dict(vars(leaf)) for leaf in parameters]
    try:
        for leaf in parameters:
            leaf.save_value(_random_value(leaf, rng))
        yield np.concatenate([np.zeros(0), *(_dense(leaf.value).ravel() for leaf in parameters)])
    finally:
        for leaf, state in zip(parameters, states, strict=True):
            vars(leaf).update(state)


def _random_value(parameter: Any, rng: np.random.Generator) -> Float[np.ndarray, "*shape"]:
    """`project` ignores or refuses a parameter with several attributes."""
    value = rng.uniform(0.5, 1.5, parameter.shape)
    if _is_symmetric(parameter):
        value = value + value.swapaxes(-1, -2)
    if parameter.attributes["diag"]:
        value = value * np.eye(value.shape[-1])
    value *= -1 if parameter.is_nonpos() or parameter.attributes["NSD"] else 1
    return _dense(value if parameter.num_attributes > 1 else parameter.project(value))


def _dense(value: Any) -> np.ndarray:
    return value.toarray() if sparse.issparse(value) else np.asarray(value)


def _is_symmetric(parameter: Any) -> bool:
    return any(parameter.attributes[name] for name in ("symmetric", "PSD", "NSD"))


def sources_of(form: Any, chain: Any, parameters: Sequence[Any]) -> sparse.csr_array:
    """The matrix that takes (1, our flattened parameters) to CVXPY's parameter vector."""
    replaced = _replacements(chain)
    shape = (form.total_param_size + 1, 1 + sum(parameter.size for parameter in parameters))
    rows, columns, start = [np.array([shape[0] - 1] * 2)], [np.array([0, 0])], 1
    for parameter in parameters:
        key = replaced.get(parameter.id, parameter.id)
        if key in form.param_id_to_col:
            for entries in _stored_entries(parameter, packed=parameter.id in replaced):
                rows.append(form.param_id_to_col[key] + np.arange(len(entries)))
                columns.append(start + entries)
        start += parameter.size
    at = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.full(len(at[0]), 0.5), at), shape=shape)


def _stored_entries(parameter: Any, packed: bool) -> list[Indices]:
    """Two lists of the parameter's entries, whose mean CVXPY stores.

    They differ for a symmetric parameter, which so gets a symmetric gradient.
    """
    index = np.arange(parameter.size).reshape(parameter.shape)
    symmetric = _is_symmetric(parameter)
    pair = [index, index.swapaxes(-1, -2) if symmetric else index]
    if packed and symmetric:
        pair = [each[..., *np.triu_indices(index.shape[-1])] for each in pair]
    elif packed and parameter.attributes["diag"]:
        pair = [np.diagonal(each) for each in pair]
    elif packed:
        pair = [each[tuple(parameter.sparse_idx)] for each in pair]
    return [each.ravel(order="F") for each in pair]


def _replacements(chain: Any) -> dict[int, int]:
    """The ids of the packed parameters that CVXPY puts in place of structured ones.

    It keeps them under a private name. Should that change, the check of the data fails.
    """
    return {
        old.id: new.id
        for reduction in chain.reductions
        if isinstance(reduction, cp.reductions.CvxAttr2Constr)
        for old, new in getattr(reduction, "_parameters", {}).items()
    }
