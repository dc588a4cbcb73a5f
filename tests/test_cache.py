"""Executables on disk: used again, and harmless whatever state they are in."""

import os
import sys
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from samples import FORMULA, single_index

import jaxsemi as js
from jaxsemi._compile import keys, programs, store
from jaxsemi.pure import _known_link

INDEX, OUTCOMES = np.linspace(-1, 1, 7, dtype=np.float32), np.ones(7, np.float32)
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs owners and modes")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXSEMI_CACHE_DIR", str(tmp_path))
    monkeypatch.delenv("JAXSEMI_NO_CACHE", raising=False)
    return tmp_path / "programs"


@pytest.fixture
def compiles(caplog):
    """Whether a small program is compiled, in what is as good as a new process."""

    def run(link="logit", count=7):
        programs._executable.cache_clear()
        caplog.clear()
        rows = _known_link._IndexRows(INDEX[:count, None], OUTCOMES[:count], OUTCOMES[:count])
        with jax.log_compiles():
            first = np.ravel(_known_link._derivatives(link, rows, OUTCOMES[:1])[1])
        if link == "logit":
            np.testing.assert_allclose(first, -1 / (1 + np.exp(INDEX[:count])), rtol=1e-5)
        return any("Compiling jit(_derivatives" in record.message for record in caplog.records)

    return run


def test_a_program_is_compiled_once_for_each_shape_and_option(folder, compiles):
    assert [compiles(), compiles(), compiles("probit"), compiles(count=5)] == [1, 0, 1, 1]
    assert [path.suffix for path in folder.iterdir()] == [".executable"] * 3


@pytest.mark.parametrize("change", ["source", "jaxlib", "processor", "precision", "flags"])
def test_what_changes_an_executable_changes_its_key(change, folder, compiles, monkeypatch):
    assert compiles()
    if change == "source":
        monkeypatch.setattr(keys, "_source_digest", lambda: "another")
        monkeypatch.setattr(keys, "_IMPORTED_SOURCE", "another")
    elif change == "jaxlib":
        monkeypatch.setattr(keys.jaxlib, "__version__", "9.9")
    elif change == "processor":
        monkeypatch.setattr(keys, "_processor", lambda: "another")
    elif change == "flags":
        monkeypatch.setenv("XLA_FLAGS", os.environ.get("XLA_FLAGS", "") + " ")
    with jax.enable_x64(change == "precision"):
        assert [compiles(), compiles()] == [True, False]


def test_nothing_is_stored_once_the_source_has_changed_under_a_process(
    folder, compiles, monkeypatch
):
    monkeypatch.setattr(keys, "_source_digest", lambda: "upgraded")
    assert compiles()
    assert not folder.exists()


@pytest.mark.parametrize("damage", ["empty", "cut", "one bit", "another's"])
def test_a_damaged_file_is_replaced(damage, folder, compiles):
    compiles("probit")
    (other,) = folder.iterdir()
    compiles()
    (path,) = set(folder.iterdir()) - {other}
    whole = path.read_bytes()
    flipped = whole[:-99] + bytes([whole[-99] ^ 1]) + whole[-98:]
    contents = {
        "empty": b"",
        "cut": whole[:-9],
        "one bit": flipped,
        "another's": other.read_bytes(),
    }
    path.write_bytes(contents[damage])
    assert [compiles(), compiles()] == [True, False]


@posix_only
@pytest.mark.parametrize("opened", ["file", "folder", "owner"])
def test_what_others_could_have_written_is_not_run(opened, folder, compiles, monkeypatch):
    compiles()
    (path,) = folder.iterdir()
    assert (folder.stat().st_mode & 0o777, path.stat().st_mode & 0o777) == (0o700, 0o600)
    if opened == "owner":
        monkeypatch.setattr(os, "getuid", lambda: path.stat().st_uid + 1)
    else:
        (path if opened == "file" else folder).chmod(0o777)
    assert compiles()


def test_a_full_disk_leaves_no_draft(folder, compiles, monkeypatch):
    def refuse(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(store.os, "replace", refuse)
    assert [compiles(), compiles()] == [True, True]
    assert not any(folder.iterdir())


def test_the_least_recently_used_goes_first(folder, compiles, monkeypatch):
    compiles(count=4), compiles(count=5)
    monkeypatch.setattr(
        store, "MOST_BYTES", int(1.3 * sum(p.stat().st_size for p in folder.iterdir()))
    )
    (folder / "notes.txt").write_text("not ours")
    assert [compiles(count=count) for count in (4, 6, 4, 5)] == [False, True, False, True]
    assert len(list(folder.iterdir())) == 3


def test_one_variable_turns_it_off(folder, compiles, monkeypatch):
    compiles()
    monkeypatch.setenv("JAXSEMI_NO_CACHE", "1")
    assert [compiles(), compiles("probit")] == [True, True]
    assert len(list(folder.iterdir())) == 1


def test_an_optimizer_is_never_stored(folder):
    programs._executable.cache_clear()
    js.logit(FORMULA, single_index(), optimizer=optax.lbfgs())
    assert len(list(folder.iterdir())) == 1  # the rows' derivatives, and not the solver


def test_a_users_function_gives_no_key_wherever_it_stands():
    from jaxsemi._user_functions import JaxFunction
    from jaxsemi.pure._single_index.index import Index

    @dataclass(frozen=True)
    class Theirs:
        size: int = 1

    def key(value):
        return keys.key_of(value, jax.devices()[0])

    assert key(jax.tree.structure(Index(None, 0, 0, 0)))
    for theirs in (single_index, jnp.sin, lambda x: x, Theirs(), JaxFunction(jnp.sin, 1.0)):
        assert key(("ours", (theirs,))) is None
        assert key(jax.tree.structure(Index(theirs, 0, 0, 0))) is None


def test_a_remote_folder_is_never_made_locally(tmp_path, monkeypatch, compiles):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(js.DataError, match="local folder"):
        js.enable_cache("gs://bucket/cache")
    monkeypatch.delenv("JAXSEMI_CACHE_DIR")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "gs://bucket/cache")
    for name in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.setenv(name, str(tmp_path / "own"))
    compiles()
    assert [path.name for path in tmp_path.iterdir()] == ["own"]


def test_a_program_that_was_stored_with_avx512_loads_in_silence(
    folder, compiles, monkeypatch, capfd
):
    """The list of features is rewritten as such a processor leaves it."""
    serialize, lacking = (
        store.serialize_executable.serialize,
        b"-avx512vp2intersect,-avx512vpopcntdq",
    )

    def elsewhere(compiled):
        code, *trees = serialize(compiled)
        if lacking not in code:
            pytest.skip("needs an x86 processor without AVX-512, and a jaxlib that lists features")
        code = code.replace(lacking, b"+prefer-no-gather,+prefer-no-scatter")
        return code.replace(b"-avx512f,", b"+avx512f,"), *trees

    monkeypatch.setattr(store.serialize_executable, "serialize", elsewhere)
    monkeypatch.setattr(store, "_MISREADS_HINTS", True)
    assert [compiles(), compiles()] == [True, False]
    assert "machine" not in capfd.readouterr().err
