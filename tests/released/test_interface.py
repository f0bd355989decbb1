import pytest

from tests.released import interface, records

each_release = pytest.mark.parametrize("release", records.RELEASES)


def assert_accepts(now, released, name):
    """Positions and defaults stay. Anything new is optional, and comes after the old positions."""
    by_position = [argument for argument in released if " positional" in argument]
    assert now[: len(by_position)] == by_position, name
    # A required keyword may become optional.
    assert set(released) <= {*now, *(" ".join(one.split()[:2]) for one in now)}, name
    required = [one for one in set(now) - set(released) if len(one.split()) == 2]
    assert [one for one in required if " var_" not in one] == [], name


@each_release
def test_every_released_name_and_argument_remains(release):
    now = interface.library()
    for name, released in records.interface(release).items():
        if isinstance(released, list):
            assert_accepts(now[name], released, name)
        elif not isinstance(released, dict):
            assert now[name] == released, name


@each_release
def test_every_released_command_and_flag_remains(release):
    now = interface.flags()
    for name, released in records.interface(release).items():
        if isinstance(released, dict):
            assert now[name]["default"] == released["default"], name
            assert set(released["choices"]) <= set(now[name]["choices"]), name
            assert now[name]["required"] <= released["required"], name


@each_release
def test_nothing_private_is_required(release):
    for name, released in records.interface(release).items():
        assert "._" not in name
        if isinstance(released, list):
            assert not any(argument.startswith("_") for argument in released), name


@pytest.mark.parametrize(
    "now",
    [
        ["a positional_or_keyword"],
        ["a positional_or_keyword", "b keyword_only 2"],
        ["z positional_or_keyword 0", "a positional_or_keyword", "b keyword_only 1"],
        ["a positional_or_keyword", "b keyword_only 1", "c keyword_only"],
    ],
)
def test_a_break_is_noticed(now):
    with pytest.raises(AssertionError):
        assert_accepts(now, ["a positional_or_keyword", "b keyword_only 1"], "f")
