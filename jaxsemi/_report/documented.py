"""Making `help()` of a result show what a user can ask of it, and nothing else."""

import inspect
from typing import Any

_HEADING = "\n\nAttributes:\n"


class Documented(type):
    """Hides a dataclass's private fields, and hands its documented attributes to subclasses.

    `help()` finds inherited methods by itself, but not fields, which are not class attributes.
    """

    __signature__ = inspect.Signature()  # estimators make results; users do not

    def __init__(cls, name: str, bases: tuple[type, ...], members: dict[str, Any]) -> None:
        super().__init__(name, bases, members)
        docstrings = [inspect.cleandoc(kind.__doc__ or "") for kind in (cls, *bases)]
        lines = [line for text in docstrings for line in text.partition(_HEADING)[2].splitlines()]
        if lines:
            summary = docstrings[0].partition(_HEADING)[0]
            cls.__doc__ = summary + _HEADING + "\n".join(dict.fromkeys(lines))

    def __dir__(cls) -> list[str]:
        return [name for name in super().__dir__() if not name.startswith("_")]
