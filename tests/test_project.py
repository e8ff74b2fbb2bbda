"""The package as it is installed, and the examples."""

import shutil
import subprocess
import sys

import pytest

from tests.support import PACKAGES, PATIENCE, ROOT, environment, wait_for


def wheel(folder):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder]
    subprocess.run(build, cwd=ROOT, check=True)
    return next(folder.glob("*.whl"))


def git_url(folder):
    """Of a repository with the files as they are now, committed or not."""
    ignored = shutil.ignore_patterns(".*", "__pycache__", "tests")
    repository = shutil.copytree(ROOT, folder / "repository", ignore=ignored)
    git = ["git", "-C", repository, "-c", "user.name=test", "-c", "user.email=test@localhost"]
    for words in (["init", "-q"], ["add", "."], ["commit", "-qm", "All"]):
        subprocess.run([*git, *words], check=True)
    return f"git+{repository.as_uri()}"


@pytest.mark.slow
@pytest.mark.parametrize("source", [wheel, git_url])
def test_an_installed_copy_runs_a_venue_a_feed_and_a_load(source, tmp_path):
    target = tmp_path / "installed"
    install = [
        "pip",
        "install",
        "-q",
        "--no-index",
        "--no-deps",
        "--no-build-isolation",
        "--target",
    ]
    subprocess.run([sys.executable, "-m", *install, target, source(tmp_path)], check=True)
    for package in PACKAGES:
        shipped = [
            path.relative_to(ROOT)
            for path in (ROOT / package).rglob("*.*")
            if "__pycache__" not in path.parts
        ]
        assert [path for path in shipped if not (target / path).exists()] == []
    command, pipes = (
        [target / "bin" / "exchange"],
        dict.fromkeys(["stdout", "stderr"], subprocess.PIPE),
    )
    options = {"cwd": tmp_path, "env": environment(PYTHONPATH=str(target)), "text": True}
    with subprocess.Popen(
        [*command, "up", "--symbols", "A", "--port", "0"], **pipes, **options
    ) as venue:
        try:
            assert venue.stdout.readline() == "The venue is up.\n", venue.stderr.read()
            at = ["--venue", venue.stdout.readline().split()[1]]
            for words, printed in (
                ("order buy A 1 1", "open"),
                ("feed A --count 1", "1 @ 1.00"),
                ("load --messages 100", "100 of 100"),
            ):
                assert printed in subprocess.check_output(
                    [*command, *words.split(), *at], **options
                )
        finally:
            venue.terminate()
        assert venue.stderr.read() == ""  # the checkout's machine code serves it too


def test_the_example_bot(venue):
    venue.set_book("AAPL", bids=[("10.00", 5)])
    arguments = [sys.executable, ROOT / "examples/bot.py", venue.address]
    with (
        subprocess.Popen(arguments, env=environment(), stdout=subprocess.PIPE, text=True) as bot,
        venue.client() as client,
    ):
        wait_for(lambda: client.depth("AAPL").bids[0].orders == 2)
        client.submit("AAPL", "buy", 1, "10.05")
        wait_for(lambda: client.depth("AAPL").bids[0].orders == 2)
        client.submit("AAPL", "sell", 101)
        assert bot.communicate(timeout=PATIENCE)[0] == "holding 100 AAPL at 10.05\n"


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_c_client(venue, tmp_path):
    subprocess.run(
        ["cc", "-Wall", "-Werror", ROOT / "examples/order.c", "-o", tmp_path / "order"], check=True
    )
    venue.set_book("AAPL", asks=[("150.25", 30)])
    printed = subprocess.check_output(
        [tmp_path / "order", venue.address.split(":")[1]], text=True, timeout=PATIENCE
    )
    assert printed == "report 1: quantity 100, remaining 100\nreport 2: quantity 30, remaining 70\n"
