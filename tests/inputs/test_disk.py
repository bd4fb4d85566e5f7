"""Compiled programs that are kept on disk from one process to the next."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

from qnjax._inputs import cache
from qnjax._inputs.programs import disk

SCRIPT = """
import jax, numpy as np, qnjax
names = []
def listen(event, duration, fun_name="", **_):
    if event.endswith("backend_compile_duration"):
        names.append(fun_name)
jax.monitoring.register_event_duration_secs_listener(listen)
t = np.linspace(0, 4, 20)
fit = qnjax.curve_fit(lambda t, a, b: a * np.exp(-b * t), t, 2 * np.exp(-t) + np.cos(t), [1, 2])
print(sum("_step" in name for name in names), fit.success, *fit.params, *fit.stderr)
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The package's cache, which is used only while JAX's own is off."""
    monkeypatch.setenv("QNJAX_CACHE_DIR", str(tmp_path / "cache"))
    shared = os.environ["JAX_COMPILATION_CACHE_DIR"]
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    compilation_cache.set_cache_dir(None)
    compilation_cache.reset_cache()
    yield tmp_path / "cache"
    compilation_cache.set_cache_dir(shared)
    compilation_cache.reset_cache()


def first(_, a, b):
    return jnp.linalg.cholesky(a) if a.ndim else 2 * a


def second(_, a, b):
    return 2 * b


@pytest.fixture
def run(monkeypatch):
    """Calls a function as a new process would. It returns the value, and whether it compiled."""
    compiled, compile = [], jax.stages.Lowered.compile
    monkeypatch.setattr(
        jax.stages.Lowered, "compile", lambda *args: compiled.append(1) or compile(*args)
    )

    def run(function, *args):
        monkeypatch.setattr(cache, "_PARTS", cache._Cache(1))
        compiled.clear()
        return cache.Bound(function, None, shared=True)(*args).tolist(), bool(compiled)

    return run


@pytest.mark.slow
def test_two_processes_at_once_fill_the_cache_and_a_third_compiles_no_step(folder):
    def start():
        return subprocess.Popen([sys.executable, "-c", SCRIPT], stdout=subprocess.PIPE, text=True)

    a, b = (process.communicate(timeout=300)[0].split() for process in [start(), start()])
    c = start().communicate(timeout=300)[0].split()
    assert a[1:] == b[1:] == c[1:] and a[1] == "True"
    assert "1" in (a[0], b[0]) and c[0] == "0"
    assert not any(path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir()))


def test_programs_that_read_different_inputs_are_told_apart(folder, run):
    args = np.float64(1), np.float64(5)
    found = [run(function, *args) for function in (first, second, first, second)]
    assert found == [(2, True), (10, True), (2, False), (10, False)]


def test_an_edited_function_of_the_users_is_not_taken_for_the_old_one(folder, run):
    assert [run(lambda _, a, k=k: k * a, np.float64(1))[0] for k in (2, 3)] == [2, 3]


@pytest.mark.parametrize(
    "spoil", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + b"?" + b[99:]]
)
def test_a_spoilt_entry_is_replaced(folder, run, spoil):
    args = first, 4 * np.eye(2), 0.0
    value, _ = run(*args)
    (entry,) = folder.iterdir()
    entry.write_bytes(spoil(entry.read_bytes()))
    assert [run(*args), run(*args)] == [(value, True), (value, False)]


def test_a_folder_that_others_can_write_to_is_not_used(folder, run):
    run(second, 0.0, 1.0)
    folder.chmod(0o777)
    assert run(second, 0.0, 1.0) == (2, True) and run(first, np.float64(1), 0.0) == (2, True)
    assert len(os.listdir(folder)) == 1


def test_a_folder_that_cannot_be_made_changes_nothing(folder, run):
    folder.write_text("a file")
    assert run(second, 0.0, 1.0) == run(second, 0.0, 1.0) == (2, True)


def test_the_oldest_entries_make_room(folder, run, monkeypatch):
    run(second, 0.0, 1.0)
    (oldest,) = folder.iterdir()
    os.utime(oldest, (0, 0))
    monkeypatch.setattr(disk, "MAX_BYTES", 2.5 * oldest.stat().st_size)
    for size in range(2, 6):
        run(second, 0.0, np.ones(size))
    assert 0 < sum(path.stat().st_size for path in folder.iterdir()) <= disk.MAX_BYTES
    assert not oldest.exists()


def test_where_the_folder_is_and_how_to_turn_it_off(folder, tmp_path, monkeypatch):
    monkeypatch.setenv("QNJAX_CACHE_DIR", "")
    assert disk.folder() is None
    monkeypatch.delenv("QNJAX_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert disk.folder() == tmp_path / "qnjax"
