"""A program written against any release keeps working: the interface may only grow."""

import json

import pytest

import interface
from helpers import DATA


@pytest.fixture(scope="module")
def today():
    return interface.describe()


@pytest.fixture(params=sorted((DATA / "interface").glob("*.json")), ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def accepts_the_same_calls(old, new):
    """Whether the old arguments keep their order and defaults, and the new ones are optional."""
    n_by_position = old.index("*")
    new = [
        name if (name := entry.split("=")[0]) in old else entry for entry in new
    ]  # a new default
    added = [argument for argument in new if argument not in old]
    return (
        new[:n_by_position] == old[:n_by_position]
        and [argument for argument in new if argument in old] == old
        and all("=" in argument or argument.startswith("*") for argument in added)
    )


@pytest.mark.parametrize(
    ("new", "accepted"),
    [
        ("a b=1 * c=2", True),
        ("a b=1 d=0 * c=2 e=0", True),
        ("a=0 b=1 * c=2", True),
        ("a d=0 b=1 * c=2", False),
        ("a * b=1 c=2", False),
        ("a b=5 * c=2", False),
        ("a b=1 * c=2 d", False),
        ("a b=1 *", False),
        ("z b=1 * c=2", False),
    ],
)
def test_the_guard_tells_growth_from_breakage(new, accepted):
    assert accepts_the_same_calls(["a", "b=1", "*", "c=2"], new.split()) == accepted


def test_names_and_their_arguments(released, today):
    assert not released["names"].keys() - today["names"].keys()
    changed = {
        name: (old, today["names"][name])
        for name, old in released["names"].items()
        if old and not accepts_the_same_calls(old, today["names"][name] or [])
    }
    assert not changed


@pytest.mark.parametrize("section", ["attributes", "keys"])
def test_attributes_json_keys_and_csv_columns(released, today, section):
    for name, old in released[section].items():
        assert not set(old) - set(today[section][name]), name


def test_flags_of_the_command(released, today):
    for flag, old in released["flags"].items():
        new = today["flags"][flag]
        assert (new["takes_a_value"], new["default"]) == (old["takes_a_value"], old["default"]), (
            flag
        )
        assert old["required"] or not new["required"], flag
        if new["choices"] is not None:
            assert old["choices"] and set(old["choices"]) <= set(new["choices"]), flag
    commands = {flag.split()[0] for flag in released["flags"]}
    for flag in today["flags"].keys() - released["flags"].keys():
        assert flag.split()[0] not in commands or not today["flags"][flag]["required"], flag
