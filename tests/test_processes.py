"""What only a process of its own can show."""

import json
import os
import re
import select
import shutil
import signal
import socket
import subprocess
import sys
import time
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import sharded_fits
from contract import SECOND_INDEX

HERE = Path(__file__).parent
linux_only = pytest.mark.skipif(
    sys.platform != "linux", reason="needs Linux's limits and terminals"
)


def start(*arguments, stderr=subprocess.PIPE, **environment):
    return subprocess.Popen(
        [sys.executable, *arguments],
        stdout=subprocess.PIPE,
        stderr=stderr,
        text=True,
        cwd=HERE,
        env={**os.environ, **environment},
    )


def finish(process):
    try:
        output, errors = process.communicate(timeout=600)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return output, errors


def test_help_does_not_import_jax():
    output, imports = finish(start("-X", "importtime", "-m", "jaxsemi", "fit", "--help"))
    assert "klein-spady" in output
    assert {"click", "jax", "pandas"} & {
        line.split("|")[-1].strip() for line in imports.splitlines()
    } == {"click"}


def test_demo_runs_on_the_grid_whatever_state_its_cache_is_in(tmp_path):
    def demo(cache):
        return finish(start("-m", "jaxsemi", "demo", JAXSEMI_CACHE_DIR=str(cache)))

    first = demo(tmp_path)
    assert "grid engine" in first[0]
    assert first[1] == ""
    entries = list(tmp_path.glob("programs/*"))
    assert entries
    for entry in entries:
        entry.write_bytes(b"damaged")
    assert demo(tmp_path) == first
    assert demo(entries[0] / "not a folder") == first


STORED = """
import sys, jax, samples, jaxsemi as js
data = samples.single_index(200)
with jax.log_compiles():
    if sys.argv[1:]:
        js.enable_cache()
        power = int(sys.argv[1])
        index = lambda p, x: x[:, 0] + p[0] * x[:, 1] ** power
        print(js.sls("level ~ x1 + x2", data, index=index, start=[-1]).params.tolist())
    else:
        print(js.max_score(samples.FORMULA, data, vcov="none").params.tolist())
"""


def test_enable_cache_keeps_a_users_function_in_the_one_capped_store(tmp_path):
    def run(power):
        return finish(start("-c", STORED, power, JAXSEMI_CACHE_DIR=str(tmp_path)))

    first, again, changed = run("1"), run("1"), run("3")
    # The user's function is also tried eagerly. The library's programs have a serial number.
    program = re.compile(r"XLA compilation of jit\(\w+_[0-9a-f]{32}\)")
    assert [bool(program.search(log)) for _, log in (first, again, changed)] == [1, 0, 1]
    assert first[0] == again[0] != changed[0]
    assert [path.name for path in tmp_path.iterdir()] == ["programs"]


def test_a_later_process_compiles_nothing_even_if_jaxs_own_cache_had_the_program(tmp_path):
    """This fit calls LAPACK, which a process that has lowered nothing has yet to find."""
    jaxs_cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }

    def run(**variables):
        return finish(start("-c", STORED, JAXSEMI_CACHE_DIR=str(tmp_path), **variables))

    first = run(**jaxs_cache)
    assert "XLA compilation of jit(_corners" in first[1]
    shutil.rmtree(tmp_path / "programs")
    run(**jaxs_cache)
    numbers, log = run()
    assert numbers == first[0]
    assert "XLA compilation" not in log


def test_work_after_a_fit_stays_on_its_device_and_a_set_mesh_does_no_harm():
    found = json.loads(finish(start("on_devices.py", JAX_NUM_CPU_DEVICES="2"))[0])
    assert (found["after the fit"], found["reopened"]) == ([1], [0, 1])
    assert found["gap"] < 1e-8


def test_jax_configuration_is_left_alone():
    script = """
import jax, samples
before = dict(jax.config.values)
import jaxsemi as js
js.probit(samples.FORMULA, samples.single_index(), dtype="float32", device="cpu").predict()
js.objectives.smoothed_score([0.1, 0.2], [0, 1], 1.0)
print(all(jax.config.values[k] == v for k, v in before.items()), jax.numpy.ones(1).dtype)
"""
    assert finish(start("-c", script))[0].split() == ["True", "float32"]


@linux_only
def test_too_much_data_is_refused_under_a_memory_cap():
    script = """
import resource, numpy as np, jaxsemi as js
js.sls, js.objectives.smoothed_score([0.1], [0], 1.0)
data = {name: np.random.default_rng(0).normal(size=3_000_000) for name in "yx"}
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 600_000_000, -1))
try:
    js.sls("y ~ x", data)
except js.DataError as error:
    print(error)
"""
    assert "GB of memory" in finish(start("-c", script))[0]


@linux_only
def test_a_bar_shows_on_a_terminal_and_ctrl_c_stops_the_work(tmp_path, data):
    import pty
    import termios

    data.to_csv(tmp_path / "in.csv", index=False)
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    command = [
        "-m",
        "jaxsemi",
        "fit",
        "logit",
        "y ~ x1",
        str(tmp_path / "in.csv"),
        "--bootstrap",
        "99999999",
    ]
    process, shown, deadline = start(*command, stderr=terminal), b"", time.monotonic() + 120
    try:
        while b"resampling" not in shown and time.monotonic() < deadline:
            shown += os.read(screen, 4096) if select.select([screen], [], [], 1)[0] else b""
        assert b"resampling" in shown
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 130
    finally:
        process.kill()
        process.communicate()


@cache
def on_one_device():
    return sharded_fits.fits(None, 0, 1)


@pytest.mark.parametrize(("hosts", "devices"), [(1, 4), (2, 1)])
def test_sharded_fits_equal_those_on_one_device(hosts, devices, quiet):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = str(free.getsockname()[1])
    workers = [
        start(
            "sharded_fits.py",
            port,
            str(hosts),
            str(rank),
            JAX_NUM_CPU_DEVICES=str(devices),
        )
        for rank in range(hosts)
    ]
    try:
        expected = on_one_device()
        for worker in workers:
            found = json.loads(finish(worker)[0].splitlines()[-1])
            assert found.pop("devices") == hosts * devices
            assert found.keys() == expected.keys() - set(SECOND_INDEX * (hosts > 1))
            for name, values in found.items():
                np.testing.assert_allclose(values, expected[name], rtol=1e-5, err_msg=name)
    finally:
        for worker in workers:
            worker.kill()
