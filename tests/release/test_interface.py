"""A program written against a release keeps working: the interface may only grow."""

import json
from pathlib import Path

import pytest

from tests.release.interface import interface

PINS = sorted(Path(__file__).with_name("interfaces").glob("*.json"))


@pytest.fixture(scope="module")
def today():
    return interface()


@pytest.fixture(params=PINS, ids=lambda path: path.stem)
def released(request):
    pinned = json.loads(request.param.read_text(encoding="utf-8"))
    signatures = pinned["signatures"]
    # A function that took `**options` took the arguments of that release's `fit`.
    for parameters in signatures.values():
        if parameters.get("options") == ["VAR_KEYWORD"]:
            del parameters["options"]
            parameters |= signatures["fit"]
    return pinned


@pytest.mark.parametrize("part", ["signatures", "flags", "macros", "tables"])
def test_nothing_is_removed_or_changed(released, today, part):
    for name, members in released[part].items():
        assert members.items() <= today[part][name].items(), name


@pytest.mark.parametrize("part", ["macros", "tables"])
def test_new_parameters_and_columns_come_last(released, today, part):
    """SQL can take either by position."""
    for name, members in released[part].items():
        assert list(today[part][name])[: len(members)] == list(members), name


def test_new_arguments_are_optional_and_move_no_others(released, today):
    def positional(parameters):
        return [name for name, kind in parameters.items() if kind[0] == "POSITIONAL_OR_KEYWORD"]

    for name, before in released["signatures"].items():
        now = today["signatures"][name]
        assert positional(now)[: len(positional(before))] == positional(before), name
        assert all(len(now[added]) == 2 for added in now.keys() - before.keys()), name
