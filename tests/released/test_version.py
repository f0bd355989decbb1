"""The version number moves with each release, and stands the same wherever it is shown."""

import re
from pathlib import Path

import pytest
from packaging.version import Version

import ladjax
from tests.helpers import run_command
from tests.released import records

ROOT = Path(__file__).parents[2]
# Both called themselves 0.1.0.
UNNUMBERED = {"7178b7d", "c04e04c"}


def assert_moves(now, released):
    """No two releases share a number, and code that is no release has a higher one than any."""
    numbers = [Version(record["version"]) for record in released]
    assert len(set(numbers)) == len(numbers)
    assert Version(now["version"]) > max(numbers) or now == released[numbers.index(max(numbers))]


def test_the_version_has_moved_since_each_release():
    released = [records.version(name) for name in records.RELEASES if name not in UNNUMBERED]
    assert_moves(records.present_version(), [{"version": "0.1.0"}, *released])


@pytest.mark.parametrize(
    ("now", "released"),
    [
        ("0.3.0 changed", ["0.3.0 a"]),
        ("0.9.0 c", ["0.3.0 a", "0.10.0 b"]),
        ("0.4.0 c", ["0.3.0 a", "0.3.0 b"]),
    ],
)
def test_a_number_that_stood_still_is_noticed(now, released):
    now, *released = (
        dict(zip(("version", "source"), text.split(), strict=True)) for text in (now, *released)
    )
    assert_moves(released[0], released[:1])
    with pytest.raises(AssertionError):
        assert_moves(now, released)


def test_the_citation_and_the_command_give_the_version():
    citation = (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert re.findall(r"(?m)^version: (.*)$", citation) == [ladjax.__version__]
    assert run_command("--version").stdout.split()[-1] == ladjax.__version__
