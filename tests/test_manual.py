"""The manual as it is written: each page starts with code, which is run here."""

import contextlib
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import exchange
from tests.crash import free_port
from tests.support import PATIENCE, ROOT, environment, outside_data, run

MANUAL = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RUN_ELSEWHERE = {"http.md": "test_routes.py", "tutorial.md": "test_at_a_venue.py"}
RUN_ELSEWHERE["alpaca.md"] = "test_sdk_manual.py"  # beneath the guard that its SDK needs
PATH = f"{Path(sys.executable).parent}:{environment()['PATH']}"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


class Terminals(contextlib.ExitStack):
    """Runs a transcript on free ports. A server goes on, in a terminal of its own."""

    def __init__(self, folder):
        super().__init__()
        self._options = {"cwd": folder, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        self._env, self._foreground = environment(PATH=PATH), None

    def enter(self, command):
        options = {**self._options, "env": self._env, "text": True}
        if not command.startswith(("exchange up", "nats-server")):
            return subprocess.run(command, shell=True, timeout=PATIENCE, **options).stdout
        if self._foreground:
            self._foreground.terminate()
            self._foreground.wait()
        words = shlex.split(command.removesuffix("&"), comments=True)
        words += ["--port", "0"] * (words[0] == "exchange")
        server = self.enter_context(subprocess.Popen(words, **options))
        self.callback(server.terminate)
        said = ""
        while not re.search("Ctrl-C stops|Server is ready", said):
            line = server.stdout.readline()
            assert line, said
            said += line
        for address in re.findall(r"orders +(\S+)", said):
            self._env["EXCHANGE_VENUE"] = address
        self._foreground = None if command.endswith("&") else server
        return said if self._foreground else ""


def run_transcript(transcript, folder):
    for usual in ("4222", "9500"):
        transcript = transcript.replace(usual, str(free_port()))
    for name in re.findall(r"exchange replay (\S+)", transcript):
        (folder / name).symlink_to(outside_data(f"lobster/{name}"))
    with Terminals(folder) as terminals:
        for step in re.split(r"^\$ ", transcript, flags=re.M)[1:]:
            command, _, shown = step.partition("\n")
            pattern = ".*".join(
                map(re.escape, re.split(r"\.\.\.(?:(?<=^...)\n)?", shown, flags=re.M))
            )
            printed = terminals.enter(command)
            assert re.fullmatch(pattern, printed, re.DOTALL), (command, printed)


def plan_without_running(script):
    """A command that runs the tests or the benchmarks is checked as far as what it would run."""
    env = environment(PATH=PATH, MAKEFLAGS="-n", PYTEST_ADDOPTS="--collect-only")
    assert subprocess.check_output(["sh", "-ec", script], cwd=ROOT, env=env)


@pytest.mark.slow
@pytest.mark.parametrize("page", MANUAL, ids=lambda page: page.name)
def test_a_page_starts_with_code_that_runs(page, tmp_path):
    before, language, code = re.match(r"(.*?)```(\w*)\n(.*?)```", page.read_text(), re.S).groups()
    assert before.count("\n") < 12
    if page.name in RUN_ELSEWHERE:
        (test,) = (ROOT / "tests").rglob(RUN_ELSEWHERE[page.name])
        assert page.name in test.read_text()
    elif language == "python":
        assert "assert" in code
        exec(code, {})
    elif language == "console":
        run_transcript(code, tmp_path)
    else:
        plan_without_running(code)


@pytest.mark.slow
@pytest.mark.parametrize(
    "code", blocks("docs/python.md", "python")[1:] + blocks("README.md", "python")
)
def test_python_in_the_manual_runs(code):
    assert "assert" in code
    exec(code, {})


@pytest.mark.slow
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
