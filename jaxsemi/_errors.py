"""The exceptions and warnings that users can catch."""

import difflib
import functools
import math
import os
import sys
import warnings
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from types import FrameType

_OWN_CODE = os.path.dirname(__file__) + os.sep, functools.__file__  # which runs cached properties
_notes: ContextVar[list[str] | None] = ContextVar("notes", default=None)
_silenced: ContextVar[type | None] = ContextVar("silenced", default=None)
_unheard: ContextVar[bool] = ContextVar("unheard", default=False)


class DataError(ValueError):
    """The data, the formula or an option cannot be used as given."""


class NoEstimateError(DataError):
    """The input is well formed, but the model cannot be estimated from it."""


class NoColumnError(DataError):
    """The data lack the column `name`."""

    name = ""


class JaxsemiWarning(UserWarning):
    """Base class of every warning about a doubtful result."""


class DataWarning(JaxsemiWarning):
    """Rows were left out, or the input looks other than intended."""


class ConvergenceWarning(JaxsemiWarning):
    """A solver stopped short of a solution."""


class IdentificationWarning(JaxsemiWarning):
    """The data say too little about something that is reported."""


class ExtrapolationWarning(JaxsemiWarning):
    """A value was asked for outside the range that was fitted."""


def user_frame() -> tuple[FrameType, int]:
    """The nearest frame outside the library, and how far up the stack it is."""
    frame, depth = sys._getframe(1), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_OWN_CODE):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str, category: type[JaxsemiWarning]) -> None:
    """Warn at the user's line, and keep the message for the summary of the fit under way."""
    if category is _silenced.get():
        return
    notes = _notes.get()
    if notes is not None:
        if message in notes:
            return
        notes.append(message)
    if not _unheard.get():
        warnings.warn(message, category, stacklevel=user_frame()[1])


def warn_unused(options: Collection[str], when: str) -> None:
    if options:
        named = " and ".join(f"{option}=" for option in options)
        warn(
            f"{named} {'has' if len(options) == 1 else 'have'} no effect {when}. Omit it.",
            DataWarning,
        )


def warn_of_case_variants(name: str, labels: Collection[object]) -> None:
    texts = sorted({label for label in labels if isinstance(label, str)})
    counts = Counter(text.lower() for text in texts)
    if alike := [text for text in texts if counts[text.lower()] > 1]:
        warn(
            f"Column {name!r} has labels that differ only in case, kept apart: {quoted(alike)}.",
            DataWarning,
        )


@contextmanager
def recorded_warnings(known: Collection[str] = ()) -> Iterator[list[str]]:
    """The messages of the warnings inside, after `known` ones, which are not raised again."""
    notes = list(known)
    token = _notes.set(notes)
    try:
        yield notes
    finally:
        _notes.reset(token)


def recorded_so_far() -> list[str]:
    return list(_notes.get() or ())


@contextmanager
def unheard() -> Iterator[list[str]]:
    """The messages of the warnings inside, which are neither raised nor added to a summary."""
    token = _unheard.set(True)
    try:
        with recorded_warnings() as notes:
            yield notes
    finally:
        _unheard.reset(token)


@contextmanager
def silenced(category: type[JaxsemiWarning]) -> Iterator[None]:
    """For this thread alone. `warnings.catch_warnings` would change every thread's filters."""
    token = _silenced.set(category)
    try:
        yield
    finally:
        _silenced.reset(token)


def require_choice(option: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(repr(choice) for choice in choices)
        raise DataError(f"{option}={value!r} is not known. Use one of {listed}.")


def require_count(option: str, value: object, least: int) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise DataError(f"{option}={value!r} must be a whole number, at least {least}.")


def require_flag(option: str, value: object) -> None:
    if isinstance(value, str) or value not in (True, False):
        raise DataError(f"{option}={value!r} must be True or False.")


def require_positive(option: str, value: object, alternatives: str = "") -> float:
    if not isinstance(value, Real) or isinstance(value, bool) or not 0 < float(value) < math.inf:
        raise DataError(f"{option}={value!r} must be a positive number{alternatives}.")
    return float(value)


def require_share(option: str, value: object) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise DataError(f"{option}={value!r} must be a number strictly between 0 and 1.")
    return float(value)


def first_line(error: BaseException) -> str:
    return str(error).strip().splitlines()[0] if str(error).strip() else type(error).__name__


def quoted(names: Collection[object], most: int = 6) -> str:
    shown = ", ".join(repr(str(name)) for name in list(names)[:most])
    return shown + (f" and {len(names) - most} more" if len(names) > most else "")


def suggestion(name: str, known: Collection[str]) -> str:
    """A sentence that helps with a misspelt name."""
    by_lower = {option.lower(): option for option in known}
    close = difflib.get_close_matches(name.lower(), by_lower, n=1)
    return f"Did you mean {by_lower[close[0]]!r}?" if close else f"There are {quoted(known, 12)}."
