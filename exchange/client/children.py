"""Another Python that runs one of this package's modules."""

import os
import subprocess
import sys
from pathlib import Path
from typing import Any


def start_module(name: str, *arguments: str | Path, **options: Any) -> "subprocess.Popen[bytes]":
    """With pipes for its input and output, and in a group of its own: Ctrl-C is the caller's."""
    # -P and our own root first: a user's gateway.py or marketdata.py must not be imported.
    root = str(Path(__file__).resolve().parents[2])
    path = os.pathsep.join(filter(None, [root, os.environ.get("PYTHONPATH")]))
    return subprocess.Popen(
        [sys.executable, "-P", "-m", name, *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env={**os.environ, "PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1"},
        process_group=0,
        **options,
    )
