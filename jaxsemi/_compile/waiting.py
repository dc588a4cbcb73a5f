"""Waiting for the compiler: what else is compiled meanwhile, and what the user is told."""

import gc
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import jax

from jaxsemi._compile import store
from jaxsemi._progress import QUIET_SECONDS, tell

_PAUSE = 1.0  # seconds without compiling, after which a new wait begins

_later: ContextVar[tuple[Callable[[], Any], ...]] = ContextVar("later", default=())
_only_starting: ContextVar[bool] = ContextVar("only_starting", default=False)


class _Started(BaseException):
    """It ends a call at its first program, before that runs."""


class _Wait(threading.local):
    """Compilations that follow each other closely are one wait to the user."""

    began = ended = -float("inf")
    told = False


_wait = _Wait()


@contextmanager
def compiling() -> Iterator[None]:
    if time.monotonic() - _wait.ended > _PAUSE:
        _wait.began, _wait.told = time.monotonic(), False
    # Tracing makes many objects and few cycles, and every search for those visits all of JAX.
    collects = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        _wait.ended = time.monotonic()
        if collects:
            gc.enable()


def in_background(compile_: Callable[[], Any]) -> Future[Any]:
    """XLA holds no Python lock, so that the next program can be traced meanwhile."""
    precision = jax.enable_x64(jax.config.jax_enable_x64)  # type: ignore[attr-defined]

    def run() -> Any:
        with precision:
            return compile_()

    pool = ThreadPoolExecutor(1, "jaxsemi compiler")
    future = pool.submit(run)
    pool.shutdown(wait=False)
    return future


@contextmanager
def followed_by(*calls: Callable[[], Any]) -> Iterator[None]:
    """If a program within must be compiled, so is the first that each of `calls` would run.

    Only the shapes of their arguments matter. They must change nothing on their way to it.
    """
    token = _later.set((*calls, *_later.get()))
    try:
        yield
    finally:
        _later.reset(token)


def _start_later_programs() -> None:
    token = _only_starting.set(True)
    try:
        for call in _later.get():
            with suppress(_Started):
                call()
    finally:
        _only_starting.reset(token)


def stop_if_only_starting() -> None:
    if _only_starting.get():
        raise _Started


def _notice() -> str:
    lasts = "is kept for later runs" if store.is_on() else "lasts until Python exits"
    return f"jaxsemi is compiling. This happens once for data of this size, and {lasts}."


def wait_for(compiled: Future[Any]) -> None:
    _start_later_programs()
    with compiling():
        left = _wait.began + QUIET_SECONDS - time.monotonic()
        if not _wait.told and wait([compiled], max(left, 0)).not_done:
            _wait.told = True
            tell(_notice())
        wait([compiled])
