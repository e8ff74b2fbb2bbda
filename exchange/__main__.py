"""The entry point of the `exchange` command."""

import sys
from pathlib import Path


def main() -> None:
    try:
        from exchange import cli

        cli.main()
    except KeyboardInterrupt:  # while the command was still being imported
        sys.exit(130)


if __name__ == "__main__":
    # `python -m` puts the working folder first, where a user's gateway.py would hide our package.
    sys.path.insert(0, str(Path(__file__).resolve().parent.parent))
    main()
