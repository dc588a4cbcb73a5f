"""The library's objects as dicts that carry the bare name of their class, and back again."""

import pkgutil
from functools import cache, cached_property
from importlib import import_module
from typing import Any

import jaxsemi
from jaxsemi._stored.format1_sampling import Format1Clusters
from jaxsemi._stored.plain_tables import KIND, TABLES, built_table, plain_table

_CLASS = "jaxsemi class"
_NEVER_STORED = ("jaxsemi._cli", "jaxsemi._stored", "jaxsemi._results", "jaxsemi.__", "jaxsemi.sk")


@cache
def classes() -> dict[str, type]:
    """Every class that a result may hold. No two share a name."""
    found: dict[str, type] = {Format1Clusters.__name__: Format1Clusters}
    for module in pkgutil.walk_packages(jaxsemi.__path__, "jaxsemi."):
        if not module.name.startswith(_NEVER_STORED):
            for name, value in vars(import_module(module.name)).items():
                if isinstance(value, type) and value.__module__ == module.name:
                    first = found.setdefault(name, value)
                    assert first is value, f"two classes are named {name}"
    return found


def _fields(value: Any) -> dict[str, Any]:
    state = value._asdict() if hasattr(value, "_fields") else value.__getstate__() or {}
    kind = type(value)
    return {
        k: v for k, v in state.items() if not isinstance(getattr(kind, k, None), cached_property)
    }


def to_plain(value: Any, seen: dict[int, Any]) -> Any:
    kind = type(value)
    if kind in (list, tuple):
        return kind(to_plain(item, seen) for item in value)
    if kind is dict:
        return {key: to_plain(item, seen) for key, item in value.items()}
    if isinstance(value, TABLES):
        return seen.get(id(value)) or seen.setdefault(id(value), plain_table(value))
    if not kind.__module__.startswith("jaxsemi."):
        return value
    if isinstance(value, int):  # a solver's status
        return int(value)
    if id(value) not in seen:
        seen[id(value)] = {_CLASS: kind.__name__, **to_plain(_fields(value), seen)}
    return seen[id(value)]


def from_plain(state: Any, seen: dict[int, Any]) -> Any:
    if type(state) in (list, tuple):
        return type(state)(from_plain(item, seen) for item in state)
    if type(state) is not dict:
        return state
    if id(state) not in seen and KIND in state:
        seen[id(state)] = built_table(state)
    elif id(state) not in seen:
        fields = {key: from_plain(item, seen) for key, item in state.items()}
        seen[id(state)] = (
            _built(classes()[fields.pop(_CLASS)], fields) if _CLASS in state else fields
        )
    return seen[id(state)]


def _built(kind: Any, fields: dict[str, Any]) -> Any:
    if issubclass(kind, tuple):
        return kind(**fields)
    value = object.__new__(kind)
    if hasattr(kind, "__setstate__"):
        value.__setstate__(fields)
    else:
        vars(value).update(fields)
    return value
