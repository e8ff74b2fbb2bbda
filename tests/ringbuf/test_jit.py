import numba
import numpy as np
import pytest

from ringbuf import jit


def allocating(size):
    return np.zeros(size).size


@pytest.mark.parametrize("decorator", [jit.inline, jit.outlined, jit.compiled])
def test_compiled_code_cannot_allocate(decorator):
    with pytest.raises(numba.NumbaError, match=r"NRT|returning of array"):
        decorator(allocating).compile((numba.int64,))


def test_the_cache_folder_follows_every_compiled_source(tmp_path, monkeypatch):
    (tmp_path / "matcher").mkdir()
    monkeypatch.setattr(jit, "_ROOT", tmp_path)

    def folder_with(name, text):
        (tmp_path / "matcher" / name).write_text(text)
        return jit.cache_folder.__wrapped__("matcher")

    first = folder_with("callee.py", "@inline\ndef f(): return 1")
    assert folder_with("plain.py", "x = 1") == first
    assert folder_with("callee.py", "@inline\ndef f(): return 2") != first
