"""Optional dependencies."""

from importlib import import_module
from typing import Any


def import_extra(module: str, extra: str, purpose: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}, which comes with jaxsemi's '{extra}' "
            f'extra. In a checkout of jaxsemi, run: pip install ".[{extra}]"'
        ) from error
