"""Plant bugs in a copy of the matcher, one at a time, and see that the property tests catch each.

python -m tests.matcher.mutants [NAME...]
"""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.support import ROOT, environment

PROPERTY_TESTS = ["tests/matcher/test_properties.py", "tests/matcher/test_large.py"]
COPIED = ["exchange", "exchange_protocol", "gateway", "marketdata", "matcher", "ringbuf", "tests"]

MUTANTS = {  # the file in matcher/, what it says, and what it is made to say
    "fok-counts-own-orders": (
        "liquidity.py",
        "open_at(book, at) - _own_at(book, at)",
        "open_at(book, at)",
    ),
    "fok-ignores-reserves": (
        "liquidity.py",
        "return shown + reserves, False",
        "return shown, False",
    ),
    "total-forgets-fills": ("checks.py", "stop, quantity - order.filled", "stop, quantity"),
    "iceberg-modify-skips-level": (
        "placing.py",
        "order.shown = min(i64(order.shown), quantity)",
        "pass",
    ),
    "stop-modify-keeps-trigger": ("entry.py", " or stop != extra.stop_price", ""),
    "auction-wakes-no-stops": ("bulk.py", "  note_last_price(book, symbol)", "  pass"),
    "modify-wakes-no-stops": (
        "process.py",
        "    follow_through(book, command, command.symbol)",
        "    book.state[0].high *= command.kind == Kind.NEW\n"
        "    follow_through(book, command, command.symbol)",
    ),
    "exact-fok-is-killed": (
        "liquidity.py",
        "i64(order.remaining))[0]:",
        "order.remaining + 1)[0]:",
    ),
    "emptied-level-keeps-price": (
        "ladder.py",
        "ladder.best_key = book.levels[ladder.best].price ^ ladder.flip",
        "pass",
    ),
    "plain-modify-loses-its-place": ("plain.py", "quantity <= order.remaining", "False"),
    "plain-cancel-takes-a-stop": (
        "plain.py",
        "if unlikely(order.flags & ~COUNTED != 0):",
        "if False:",
    ),
    "auction-ignores-imbalance": ("auction.py", "-abs(demand - supply)", "0"),
    "index-strands-an-order": ("index.py", "& mask >= (bucket - hole)", "& mask > (bucket - hole)"),
    "trail-rounds-the-wrong-way": ("trailing.py", " + PARTS - 1) //", ") //"),
    "pair-forgets-a-part-fill": ("links.py", "resize(book, command, other, quantity)", "pass"),
    "exits-start-for-the-whole": (
        "links.py",
        "set_remaining(book, leg, filled_so_far(order, 0))",
        "pass",
    ),
    "fok-counts-all-of-reduce-only": (
        "liquidity.py",
        "book.watches[order.symbol].reduce_only == 0",
        "True",
    ),
    "gtd-trades-at-its-time": (
        "process.py",
        "time_ns >= next_expiry(book)",
        "time_ns > next_expiry(book)",
    ),
    "auction-order-loses-its-turn": (
        "auction.py",
        "if after != slot:",
        "if not order.price and after != slot:",
    ),
    "cash-forgets-open-orders": (
        "funds.py",
        "holding.open[side] > reducing",
        "holding.open[side] > reducing > 0",
    ),
    "cash-bound-ignores-the-mark": ("funds.py", "if holding.position:", "if False:"),
    "cash-bound-ignores-fills": ("funds.py", "state.is_valued and ", ""),
}


def verdict(name):
    """Only a failed assertion counts: a mutant that does not compile has shown nothing."""
    file, old, new = MUTANTS[name]
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        for package in COPIED:
            shutil.copytree(ROOT / package, copy / package)
        shutil.copy(ROOT / "pyproject.toml", copy)
        source = copy / "matcher" / file
        source.write_text(source.read_text().replace(old, new))
        env = environment(PYTHONPATH=folder, XDG_CACHE_HOME=f"{folder}/cache", COLUMNS="300")
        command = [sys.executable, "-m", "pytest", "-q", "-x", "--timeout=800", *PROPERTY_TESTS]
        env["EXCHANGE_TEST_NO_SHRINKING"] = "1"
        done = subprocess.run(command, cwd=copy, env=env, capture_output=True, text=True)
    if failed := re.search(r"^FAILED \S+::(\w+).*? - (assert|AssertionError)", done.stdout, re.M):
        return f"caught by {failed[1]}"
    return "SURVIVED" if done.returncode == 0 else f"BROKE THE RUN\n{done.stdout[-2000:]}"


def main(names):
    if unknown := set(names) - set(MUTANTS):
        sys.exit(f"no mutant {unknown.pop()!r}: there are {', '.join(MUTANTS)}")
    missed = 0
    for name in names or MUTANTS:
        result = verdict(name)
        missed += not result.startswith("caught")
        print(f"{name:30}{result}", flush=True)
    sys.exit(1 if missed else 0)


if __name__ == "__main__":
    main(sys.argv[1:])
