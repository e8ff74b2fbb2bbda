"""Compiled code has no bounds checks, so a bad index could pass every other test unseen."""

import subprocess
import sys

import pytest

from tests.matcher.mutants import PROPERTY_TESTS
from tests.support import ROOT, environment

STRAY_INDEX = """
import numpy as np
from exchange_protocol.records import COMMAND
from matcher.engine import Engine
from tests.matcher.pair import Pair, World
book = Pair(World()).book
book.buckets = book.buckets[:0]
Engine(book, print, publishes=True).run(np.zeros(1, COMMAND))
"""


def checked(*arguments):
    command, env = [sys.executable, *arguments], environment(NUMBA_BOUNDSCHECK="1")
    return subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True, check=False)


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_the_property_tests_pass_with_bounds_checks_on():
    done = checked("-m", "pytest", "-q", "-x", "--timeout=800", *PROPERTY_TESTS)
    assert done.returncode == 0, done.stdout
    assert "IndexError" in checked("-c", STRAY_INDEX).stderr
