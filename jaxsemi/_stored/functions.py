"""JAX's own functions and users' jitted ones, which `pickle` refuses or copies, by their names."""

import sys
from typing import Any

FUNCTION = "function by name"
# Their `__module__` is a private one, which JAX may rename.
_PUBLIC = ("jax.numpy", "jax.nn", "jax.scipy.special", "jax.scipy.stats.norm", "jax.lax")


def import_name(value: Any) -> str | None:
    """As `pkgutil.resolve_name` reads it; None if `pickle` is to name the value, or hold it."""
    name = getattr(value, "__name__", None) if callable(value) else None
    if not isinstance(name, str) or isinstance(value, type):
        return None
    is_wrapped = type(value).__module__.startswith("jax") and value.__module__ != "__main__"
    for module in (*_PUBLIC, *[value.__module__] * is_wrapped):
        if getattr(sys.modules.get(module), name, None) is value:
            return f"{module}:{name}"
    return None
