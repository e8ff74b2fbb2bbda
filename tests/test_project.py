"""The layout, the package as it is installed, and the manual as it is written."""

import re
import shlex
import shutil
import subprocess
import sys

import pytest

import exchange
from tests.support import PACKAGES, PATIENCE, ROOT, environment, run, wait_for

MANUAL = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def test_the_wheel_runs_a_venue_outside_the_checkout(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
    )
    (wheel,) = tmp_path.glob("*.whl")
    target = tmp_path / "installed"
    install = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "-q",
        "--no-index",
        "--no-deps",
        "--target",
        target,
        wheel,
    ]
    subprocess.run(install, check=True)
    for package in PACKAGES:
        shipped = [
            path.relative_to(ROOT)
            for path in (ROOT / package).rglob("*.*")
            if "__pycache__" not in path.parts
        ]
        assert [path for path in shipped if not (target / path).exists()] == []
    arguments = [target / "bin" / "exchange", "up", "--symbols", "A", "--port", "0"]
    options = {"cwd": tmp_path, "env": environment(PYTHONPATH=str(target)), "text": True}
    with subprocess.Popen(
        arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **options
    ) as venue:
        try:
            assert venue.stdout.readline() == "The venue is up.\n", venue.stderr.read()
            with exchange.Client(venue.stdout.readline().split()[1]) as client:
                assert client.submit("A", "buy", 1, 1).status == "open"
        finally:
            venue.terminate()
        assert "compiling" in venue.stderr.read()


@pytest.mark.parametrize("code", blocks("docs/python.md", "python") + blocks("README.md", "python"))
def test_python_in_the_manual_runs(code):
    assert "assert" in code
    exec(code, {})


def test_the_commands_in_the_manual_run(venue):
    for line in blocks("docs/commands.md", "sh")[1].splitlines():
        assert run(*shlex.split(line, comments=True)[1:], venue=venue).stdout


def test_every_public_name_is_in_the_manual():
    manual = (ROOT / "docs/python.md").read_text()
    assert [name for name in exchange.__all__ if f"`{name}" not in manual] == []


@pytest.mark.parametrize("page", MANUAL, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / link if link else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings
            ]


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
