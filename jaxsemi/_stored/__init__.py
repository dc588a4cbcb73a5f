"""Results as pickles. Only `restore` is named in one, so every class may move."""

from typing import Any

from jaxsemi._errors import DataError
from jaxsemi._stored.plain_state import from_plain, to_plain

# Formats 3 to 6 only add classes, and fields whose defaults give what the one before did.
# Format 6 holds pandas objects as NumPy arrays, and format 7 names records in place of classes.
# `upgrades.py` has what format 8 changed. Format 9 adds the columns that `by=` may name,
# and formats 10 and 11 classes and fields with defaults.
FORMAT = 11


def reduced(value: Any) -> tuple[Any, ...]:
    return restore, (FORMAT, to_plain(value, {}))


def restore(number: int, state: Any) -> Any:
    if number > FORMAT:
        raise DataError(
            f"This result was stored in format {number} by a newer jaxsemi, and this one reads "
            f"formats up to {FORMAT}. Upgrade jaxsemi to open it."
        )
    return from_plain(state, {})
