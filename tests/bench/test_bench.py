"""The published digests, and that every benchmark runs. Nothing here judges a speed."""

import shutil
import subprocess
import sys

import pytest

from bench.conformance import digest
from bench.probe import probe
from bench.workloads import read_workload
from exchange import OrderBook
from tests.support import ROOT, environment, outside_data

pytestmark = pytest.mark.slow

# Published with the Flash One matching-engine benchmark (flash1-dev/matching-engine-benchmark).
DIGESTS = {
    "static": "9803843ee404fc29c9a0aa5614f8f0d5a58b5c44fcac9ef89067886fcaaa30d1",
    "normal": "e9b2e3926854410b01a035aeb25dd05f1e597c233be8263de9eb49b6713d367e",
    "flash-crash": "cff8d3f94b709fc64a8b2058a6ca4fb6920364904796e46906895e362d2bb16b",
}


def bench(*arguments):
    return subprocess.check_output(
        [sys.executable, "-m", *arguments], cwd=ROOT, env=environment(), text=True
    )


@pytest.mark.parametrize("name", DIGESTS)
def test_the_published_digests_in_process_and_through_a_venue(name):
    path = outside_data(f"workloads/{name}.bin", f"workloads/{name}.npz")
    commands = read_workload(path).commands
    assert digest(commands, OrderBook().process(commands)) == DIGESTS[name]
    assert bench("bench.conformance", path, "--through-venue") == DIGESTS[name] + "\n"


@pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")
def test_the_benchmarks_run_and_the_baseline_writes_the_same_reports():
    names = "engine", "single", "venue", "latency", "ring", "memory", "scaling", "stalls", "market"
    printed = bench("bench", "--rounds", "1", "--scale", "0.002", *names)
    assert printed.count("\n### ") >= len(names)
    assert "99 of 99" in printed


@pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")
def test_the_headline_has_ratios_for_this_checkout_and_another():
    printed = bench("bench", "headline", "--rounds", "1", "--scale", "0.002", "--against", ROOT)
    rows = [line.split(" | ") for line in printed.splitlines() if line.startswith("| ")][1:]
    for yardstick, least in (("`chain.cpp`", 6), ("`floor.cpp`", 5), ("without", 1)):
        ratios = [row[3:] for row in rows if row[2].startswith(yardstick)]
        assert len(ratios) >= least
        assert all(len(each) == 3 and "-" not in each for each in ratios)


def test_a_probe_runs_the_packages_of_its_commit(tmp_path, monkeypatch):
    (tmp_path / "exchange").mkdir()
    (tmp_path / "exchange/__init__.py").write_text("print('\"committed\"'); input(); exit()")
    git = ["git", "-C", tmp_path, "-c", "user.name=test", "-c", "user.email=test@localhost"]
    for words in (["init", "-q"], ["add", "."], ["commit", "-qm", "All"]):
        subprocess.run([*git, *words], check=True)
    monkeypatch.setenv("GIT_DIR", str(tmp_path / ".git"))
    with probe("HEAD", 0.001) as earlier:
        assert earlier.ask("anything") == "committed"
    with pytest.raises(SystemExit, match="takes a commit"), probe("no-such-commit", 0.001):
        pass
