"""The `venue` fixture comes from the package's own pytest plugin."""

import psutil
import pytest


@pytest.fixture(scope="session", autouse=True)
def no_process_is_left():
    yield
    alive = [
        each for each in psutil.Process().children(recursive=True) if each.status() != "zombie"
    ]
    assert not alive
