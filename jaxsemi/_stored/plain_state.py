"""The library's objects as dicts of plain values, each a named record, and back again."""

import pkgutil
from functools import cached_property
from typing import Any

from jaxsemi._stored.functions import FUNCTION, import_name
from jaxsemi._stored.plain_tables import KIND, TABLES, built_table, plain_table
from jaxsemi._stored.records import FORMERLY, class_of, record_of
from jaxsemi._stored.upgrades import upgraded_record

_RECORD = "jaxsemi class"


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
        return {FUNCTION: name} if (name := import_name(value)) else value
    if isinstance(value, int):  # a solver's status
        return int(value)
    if id(value) not in seen:
        seen[id(value)] = {_RECORD: record_of(kind), **to_plain(_fields(value), seen)}
    return seen[id(value)]


def from_plain(state: Any, seen: dict[int, Any]) -> Any:
    if type(state) in (list, tuple):
        return type(state)(from_plain(item, seen) for item in state)
    if type(state) is not dict:
        return state
    if FUNCTION in state:
        return pkgutil.resolve_name(state[FUNCTION])
    if id(state) not in seen and KIND in state:
        seen[id(state)] = built_table(state)
    elif id(state) not in seen:
        fields = {key: from_plain(item, seen) for key, item in state.items()}
        seen[id(state)] = built(fields.pop(_RECORD), fields) if _RECORD in state else fields
    return seen[id(state)]


def built(record: str, fields: dict[str, Any]) -> Any:
    record, fields = upgraded_record(FORMERLY.get(record, record), fields)
    kind: Any = class_of(record)
    if issubclass(kind, tuple):
        return kind(**fields)
    value = object.__new__(kind)
    if hasattr(kind, "__setstate__"):
        value.__setstate__(fields)
    else:
        vars(value).update(fields)
    return value
