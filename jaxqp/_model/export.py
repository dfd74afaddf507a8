"""The package's pytrees, registered so that `jax.export` can serialise them.

The types are found and not listed, and static fields are stored by name, as JSON. So a new inner
type or field needs no entry here, and a file that lacks a field gets its default.
"""

import dataclasses
import functools
import json
import numbers
import sys
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.export

from .data import _Remark

PACKAGE = __name__.partition(".")[0]
_TYPES: dict[str, type] = {}
_NAMES: dict[type, str] = {}


def register_pytrees() -> None:
    """Register each module and named tuple that the package has defined so far."""
    modules = {
        name: module
        for name, module in sys.modules.copy().items()
        if name.partition(".")[0] == PACKAGE and module is not None
    }
    # A public type goes by its public name, which outlasts a move of its file.
    for name in sorted(modules, key=lambda name: ("._" in name, len(name))):
        for kind in list(vars(modules[name]).values()):
            if isinstance(kind, type) and kind not in _NAMES and kind.__module__ in modules:
                home = kind.__module__ if "._" in name else name
                _register(kind, f"{home}.{kind.__qualname__}")


def _register(kind: type, name: str) -> None:
    _TYPES[name], _NAMES[kind] = kind, name
    if issubclass(kind, tuple) and hasattr(kind, "_fields"):
        jax.export.register_namedtuple_serialization(kind, serialized_name=name)
    elif issubclass(kind, eqx.Module):
        jax.export.register_pytree_node_serialization(
            kind,
            serialized_name=name,
            serialize_auxdata=functools.partial(_write_static, kind),
            deserialize_auxdata=json.loads,
            from_children=functools.partial(_rebuild, kind),
        )


def _field_names(kind: type, static: bool) -> list[str]:
    fields = dataclasses.fields(kind)
    return [field.name for field in fields if field.metadata.get("static", False) == static]


def _write_static(kind: type, auxiliary: Any) -> bytes:
    # Equinox alone knows the layout of its auxiliary data, so an instance is made from it.
    children = [jax.tree.structure(None)] * len(_field_names(kind, static=False))
    node = jax.tree_util.PyTreeDef.from_node_data_and_children(
        jax.tree_util.default_registry, (kind, auxiliary), children
    ).unflatten([])
    static = {name: _encode(getattr(node, name)) for name in _field_names(kind, static=True)}
    return json.dumps(static).encode()


def _rebuild(kind: type, static: dict[str, Any], children: Sequence[Any]) -> Any:
    dynamic = dict(zip(_field_names(kind, static=False), children, strict=True))
    return _instance(kind, dynamic | {name: _decode(value) for name, value in static.items()})


def _instance(kind: type, values: dict[str, Any]) -> Any:
    """Without the constructor, which would check placeholders or solve."""
    node: Any = object.__new__(kind)
    for field in dataclasses.fields(kind):
        object.__setattr__(node, field.name, values.get(field.name, field.default))
    return node


def _encode(value: Any) -> Any:
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    if isinstance(value, tuple):
        return [_encode(entry) for entry in value]
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    if isinstance(value, _Remark):
        return {"remark": value.holds}
    if type(value) in _NAMES and dataclasses.is_dataclass(value):
        fields = {f.name: _encode(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"type": _NAMES[type(value)], "fields": fields}
    raise TypeError(f"A static field of type {type(value).__name__} cannot be serialised.")


def _decode(value: Any) -> Any:
    match value:
        case list():
            return tuple(map(_decode, value))
        case {"bytes": digits}:
            return bytes.fromhex(digits)
        case {"remark": holds}:
            return _Remark(holds)
        case {"type": name, "fields": fields}:
            return _instance(_TYPES[name], {key: _decode(entry) for key, entry in fields.items()})
    return value
