"""Each folder imports only what docs/architecture.md says that it may."""

import ast
import importlib.util
import re
import subprocess
import sys

import pytest

from tests.support import PACKAGES, ROOT, environment

ROWS = re.findall(
    r"^\| (`[\w/]+/`.*?) \|.*\| (.*) \|$", (ROOT / "docs/architecture.md").read_text(), re.M
)


def folders(cell):
    return [name.replace("/", ".") for name in re.findall(r"`([\w/]+)/`", cell)]


DIRECT = {name: folders(uses) for names, uses in ROWS for name in folders(names)}
ENTRY_POINTS = {"exchange", "exchange.__main__", "exchange.exports"}


def may_import(folder):
    return {folder}.union(*map(may_import, DIRECT[folder]))


def home(module):
    return next((each for each in DIRECT if f"{module}.".startswith(f"{each}.")), module)


def imports_of(source, package):
    """The folders of ours that any import statement names, those inside functions included."""
    names = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names |= {each.name for each in node.names}
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names |= {f"{base}.{each.name}" for each in node.names}
    return {home(name) for name in names if name.split(".")[0] in [*PACKAGES, "bench", "tests"]}


@pytest.mark.parametrize("package", PACKAGES)
def test_a_folder_imports_only_those_below_it(package):
    for path in (ROOT / package).rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        module = ".".join(parts).removesuffix(".__init__")
        if module not in ENTRY_POINTS:
            found = imports_of(path.read_text(), ".".join(parts[:-1]))
            assert found - may_import(home(module)) <= {"exchange.check_not_hidden"}, module


def test_the_check_sees_every_way_to_import():
    source = "def f():\n from ..cli import up\n from exchange import Venue\n import matcher.book"
    assert imports_of(source, "exchange.client") == {"exchange.cli", "exchange.Venue", "matcher"}
    assert may_import("exchange.client") == {"exchange.client", "exchange_protocol"}


def test_the_client_needs_neither_numba_nor_pandas():
    script = "from exchange import Client, Feed; import sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], env=environment(), text=True)
    assert {"exchange.client", "numba", "pandas"} & set(loaded.split()) == {"exchange.client"}
