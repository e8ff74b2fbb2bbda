import sys
from pathlib import Path

from exchange.cli import main

# `python -m` puts the working folder first, where a user's gateway.py would hide our package.
sys.path.insert(0, str(Path(__file__).resolve().parent.parent))
main()
