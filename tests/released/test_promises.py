"""What has been released keeps working, and what it stored stays as it wrote it."""

import hashlib
from pathlib import Path

import pytest

from tests.released.describe import describe
from tests.support import ROOT

HERE = Path(__file__).parent


@pytest.mark.parametrize("release", sorted(HERE.glob("*.txt")), ids=lambda path: path.stem)
def test_every_released_name_signature_flag_route_and_frame_is_still_there(release, venue):
    promised = release.read_text().splitlines()
    assert len(promised) > 1000
    assert sorted(set(promised) - describe(venue)) == []


def test_no_stored_fixture_was_made_again():
    """A new format adds its fixture to stored.sha256, and no line there ever changes."""
    fixtures = [*(ROOT / "tests/stored").rglob("*"), *ROOT.glob("tests/**/format-*.sql")]
    found = {
        f"{hashlib.sha256(path.read_bytes()).hexdigest()}  {path.relative_to(ROOT)}"
        for path in fixtures
        if path.is_file()
    }
    assert found == set((HERE / "stored.sha256").read_text().splitlines())
