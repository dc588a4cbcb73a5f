"""Waiting for the compiler: what else is compiled meanwhile, and what the user is told."""

import gc
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import partial
from typing import Any

import jax

from jaxsemi._compile import store
from jaxsemi._errors import DataError
from jaxsemi._progress import QUIET_SECONDS, tell
from jaxsemi._runtime import many_hosts
from jaxsemi._settings import chosen_device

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


def _with_these_settings(call: Callable[[], Any]) -> Callable[[], Any]:
    """JAX keeps them for each thread."""
    config: Any = jax.config
    x64, logs, device = config.jax_enable_x64, config.jax_log_compiles, chosen_device()

    def run() -> Any:
        with jax.enable_x64(x64), jax.log_compiles(logs), jax.default_device(device):
            return call()

    return run


def in_background(compile_: Callable[[], Any]) -> Future[Any]:
    """XLA holds no Python lock, so that the next program can be traced meanwhile."""
    pool = ThreadPoolExecutor(1, "jaxsemi compiler")
    future = pool.submit(_with_these_settings(compile_))
    pool.shutdown(wait=False)
    return future


def in_threads(calls: Sequence[Callable[[], Any]]) -> list[Any]:
    def finished(call: Callable[[], Any]) -> Any:
        return jax.block_until_ready(call())

    runs = [_with_these_settings(partial(finished, call)) for call in calls]
    with ThreadPoolExecutor(min(len(runs), os.cpu_count() or 1)) as pool:
        return [future.result() for future in [*map(pool.submit, runs)]]


@contextmanager
def followed_by(*calls: Callable[[], Any]) -> Iterator[None]:
    """If a program within must be compiled, so is the first that each of `calls` would run.

    Only the shapes of their arguments matter. They must change nothing on their way to it.
    """
    # Each runs with the rows placed as they are here. Processes differ in what they must compile,
    # and so would fall out of step.
    own = () if many_hosts() else (partial(copy_context().run, _start, call) for call in calls)
    token = _later.set((*own, *_later.get()))
    try:
        yield
    finally:
        _later.reset(token)


def _start(call: Callable[[], Any]) -> None:
    _only_starting.set(True)
    with suppress(_Started, DataError):  # the real call will say what is wrong
        call()


def stop_if_only_starting() -> None:
    if _only_starting.get():
        raise _Started


def _notice() -> str:
    lasts = "is kept for later runs" if store.is_on() else "lasts until Python exits"
    return f"jaxsemi is compiling. This happens once for data of this size, and {lasts}."


def wait_for(compiled: Future[Any]) -> None:
    for start in _later.get():
        start()
    with compiling():
        left = _wait.began + QUIET_SECONDS - time.monotonic()
        if not _wait.told and wait([compiled], max(left, 0)).not_done:
            _wait.told = True
            tell(_notice())
        wait([compiled])
