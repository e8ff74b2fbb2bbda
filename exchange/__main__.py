"""The entry point of the `exchange` command."""

import gc
import importlib
import os
import sys
from pathlib import Path

_THREADS = "OPENBLAS_NUM_THREADS"


def import_numpy_lightly() -> None:
    """Without the linear algebra threads, which nothing here uses and which spin as they start."""
    given = os.environ.get(_THREADS)
    os.environ[_THREADS] = given or "1"
    importlib.import_module("numpy")
    if given is None:
        del os.environ[_THREADS]


def main() -> None:
    try:
        gc.disable()  # importing makes no garbage, and collecting takes a fifth of its time
        import_numpy_lightly()
        from exchange import cli

        gc.freeze()
        gc.enable()
        cli.main()
    except KeyboardInterrupt:  # while the command was still being imported
        sys.exit(130)


if __name__ == "__main__":
    # `python -m` puts the working folder first, where a user's gateway.py would hide our package.
    sys.path.insert(0, str(Path(__file__).resolve().parent.parent))
    main()
