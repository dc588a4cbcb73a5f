"""The wait for the compiler: what is done during it, and what the user sees."""

import gc
import io
import sys
import time
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from samples import FORMULA

import jaxsemi as js
from jaxsemi._compile import followed_by, program, programs, waiting
from jaxsemi._compile.effort import compiler_options
from jaxsemi._widening import Idle


class Stream(io.StringIO):
    is_terminal = True

    def isatty(self):
        return self.is_terminal


@pytest.fixture
def slow_compiler(monkeypatch):
    """Each program takes longer than a user is left to wait in silence."""
    compiled = programs._compiled
    monkeypatch.setenv("JAXSEMI_NO_CACHE", "1")
    monkeypatch.setattr(programs, "_compiled", lambda *a: time.sleep(0.2) or compiled(*a))
    monkeypatch.setattr(waiting, "QUIET_SECONDS", 0.05)
    monkeypatch.setattr(waiting, "_wait", waiting._Wait())
    programs._executable.cache_clear()


@pytest.mark.parametrize(
    ("where", "progress", "notices"),
    [("terminal", True, 1), ("notebook", True, 1), ("file", True, 0), ("terminal", False, 0)],
)
def test_a_long_wait_is_explained_once(where, progress, notices, data, slow_compiler, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := Stream())
    stream.is_terminal = where == "terminal"
    shell = SimpleNamespace(kernel=None) if where == "notebook" else None
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    for _ in range(2):
        js.smoothed_score(FORMULA, data, progress=progress)
    assert stream.getvalue().count("is compiling. This happens once") == notices


def test_a_short_wait_is_not(slow_compiler, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := Stream())
    monkeypatch.setattr(waiting, "QUIET_SECONDS", 600)
    assert program()(lambda x: x + 1)(1.0) == 2
    assert not stream.getvalue()


def test_a_later_program_is_compiled_beside_the_first_and_not_run(slow_compiler):
    traced, results = [], []
    first, later = program()(lambda x: x + 1), program()(lambda x: traced.append(x) or 2 * x)
    with followed_by(lambda: results.append(later(0.0))):
        assert first(1.0) == 2
    assert (len(traced), results) == (1, [])
    assert (later(4.0), len(traced)) == (8, 1)


def test_a_failed_compilation_is_tried_again(monkeypatch):
    def refuse(*_):
        raise MemoryError

    add = program()(lambda x: x + 1)
    with monkeypatch.context() as patch:
        patch.setattr(programs, "_compiled", refuse)
        with pytest.raises(MemoryError):
            add(1.0)
    assert add(1.0) == 2


@pytest.mark.parametrize("collects", [True, False])
def test_the_garbage_collector_is_left_as_it_was(collects):
    (gc.enable if collects else gc.disable)()
    try:
        program()(lambda x: x + 1)(1.0)
        assert gc.isenabled() == collects
    finally:
        gc.enable()


def test_calls_on_several_cores_keep_their_order_and_precision():
    with jax.enable_x64(True):
        found = program()(lambda x: x / 3).each([(np.float64(k),) for k in range(5)])
    np.testing.assert_allclose(found, np.arange(5) / 3, rtol=1e-15)


@pytest.mark.parametrize("effort", ["least", "quick", "thorough"])
def test_cheap_settings_are_for_the_cpu_alone(effort):
    assert compiler_options("least", "cpu")
    assert compiler_options(effort, "gpu") == compiler_options(effort, "tpu") == {}


def test_idle_regressors_stand_where_numpy_would_insert_them():
    values, idle = np.arange(1.0, 13).reshape(2, 6), Idle.at((1, 2), (4, 0), (6, 3))
    wide = np.insert(values, [1, 1, 6, 6, 6], 0, axis=1)
    np.testing.assert_array_equal(idle.added(values), wide)
    np.testing.assert_array_equal(idle.added(values.T, 0), wide.T)
    np.testing.assert_array_equal(idle.dropped(wide), values)


def test_freed_memory_is_released_only_once_programs_are_being_unloaded(monkeypatch):
    release, releases = programs._release_freed_memory, []
    monkeypatch.setattr(programs, "_release_freed_memory", lambda: releases.append(release()))
    monkeypatch.setattr(programs, "_MOST_LOADED", 2)
    programs._executable.cache_clear()
    add = program()(lambda x: x + 1)
    for size, expected in ((1, 0), (2, 0), (3, 1)):
        np.testing.assert_array_equal(add(np.zeros(size)), np.ones(size))
        assert len(releases) == expected
