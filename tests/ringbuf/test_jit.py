import os
import pty
import subprocess
import sys
from typing import Annotated

import numba
import numpy as np
import pytest

from ringbuf import code_cache, jit, progress
from ringbuf.bundle import Bundle
from tests.support import ROOT, environment

SMALL_JOB = """
from ringbuf import jit, ring
jit.prepare([ring.peek])
bells = [ring.create_bell()]
print(jit.machine_code(ring.peek)(ring.create_rings(ring.ANY_RECORD, 4, bells, bells), 0))
"""


def allocating(size):
    return np.zeros(size).size


@pytest.mark.parametrize("decorator", [jit.inline, jit.outlined, jit.compiled])
def test_compiled_code_cannot_allocate(decorator):
    with pytest.raises(numba.NumbaError, match=r"NRT|returning of array"):
        decorator(allocating).compile((numba.int64,))


def test_the_cache_folder_follows_every_compiled_source(tmp_path, monkeypatch):
    (tmp_path / "matcher").mkdir()
    monkeypatch.setattr(code_cache, "_ROOT", tmp_path)

    def folder_with(name, text):
        (tmp_path / "matcher" / name).write_text(text)
        return code_cache.cache_folder.__wrapped__("matcher")

    first = folder_with("callee.py", "@inline\ndef f(): return 1")
    assert folder_with("plain.py", "x = 1") == first
    assert folder_with("callee.py", "@inline\ndef f(): return 2") != first


def small_job(stderr=subprocess.PIPE, **env):
    options = {"env": environment(**env), "cwd": ROOT, "stdout": subprocess.PIPE, "text": True}
    done = subprocess.run([sys.executable, "-c", SMALL_JOB], stderr=stderr, **options)
    assert done.stdout == "(0, 0, 0)\n", done.stderr
    return done.stderr


@pytest.mark.slow
def test_compiling_is_shown_and_a_damaged_cache_only_costs_a_compile(tmp_path):
    assert "compiling, on this first run only: 0 of 3" in small_job(XDG_CACHE_HOME=str(tmp_path))
    assert small_job(XDG_CACHE_HOME=str(tmp_path)) == ""
    (file,) = tmp_path.glob("exchange/*/*")
    for damaged in (b"", file.read_bytes()[:-1] + b"?"):
        file.write_bytes(damaged)
        assert "compiling" in small_job(XDG_CACHE_HOME=str(tmp_path))


@pytest.mark.slow
def test_a_terminal_gets_a_bar_and_a_cache_that_cannot_be_written_is_no_obstacle():
    screen, terminal = pty.openpty()
    small_job(terminal, XDG_CACHE_HOME="", HOME=os.devnull)
    shown = os.read(screen, 65536).decode()
    os.close(screen), os.close(terminal)
    assert shown.startswith(f"\rexchange: compiling, once [{' ' * 20}] 0 of 3 functions")
    assert shown.endswith("\r\033[K")


def test_elsewhere_a_line_comes_now_and_then(monkeypatch, capsys):
    meter = progress.Meter()
    for second in range(1, 13):
        monkeypatch.setattr(progress.time, "monotonic", lambda second=second: second)
        meter(second, 12)
    lines = capsys.readouterr().err.splitlines()
    assert [line.split(": ")[2] for line in lines] == [
        f"{done} of 12 functions, {done - 1} s" for done in (1, 6, 11)
    ]


class Tables(Bundle):
    row: Annotated[jit.Array, "i8"]
    grid: Annotated[jit.Array, "u2", 2]


def test_a_bundle_follows_its_arrays_and_takes_only_the_declared_types():
    @numba.njit(_nrt=False)
    def last(tables):
        return tables.row[-1] + tables.grid[-1, -1]

    tables = Tables(row=np.arange(3), grid=np.arange(6, dtype="u2").reshape(2, 3))
    assert last(tables) == 2 + 5
    tables.row = np.arange(100)
    assert last(tables) == 99 + 5
    for wrong in (np.zeros(3), np.arange(6)[::2]):
        with pytest.raises(TypeError, match="row must be"):
            tables.row = wrong
