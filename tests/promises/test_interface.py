"""A program written against a release keeps working."""

import json
from pathlib import Path

import pytest

from tests.promises import interface

RECORDS = sorted((Path(__file__).parent / "fixtures").glob("interface-*.json"))


@pytest.fixture(params=RECORDS, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def test_names_and_signatures_are_kept(released):
    breaks = []
    for path, parameters in released["names"].items():
        try:
            today = interface.look_up(path)
        except (ImportError, AttributeError):
            breaks.append(f"{path} is gone")
        else:
            breaks += [f"{path} {cause}" for cause in interface.signature_breaks(parameters, today)]
    assert not breaks


def test_commands_and_flags_are_kept(released):
    today = interface.describe_commands()
    breaks = [
        f"torchpce {command} {cause}"
        for command, arguments in released["commands"].items()
        for cause in interface.command_breaks(arguments, today.get(command, {}))
    ]
    assert not breaks


def test_json_keys_are_kept(released):
    assert released["json"].items() <= interface.json_keys().items()


@pytest.mark.parametrize(
    ("today", "cause"),
    [
        (lambda x, level=0.9, *, pairs=False, more=None: 0, None),
        (lambda x, level=0.9, pairs=False: 0, None),
        (lambda x, confidence=0.9, *, pairs=False: 0, "lost the argument level"),
        (lambda x, *, level=0.9, pairs=False: 0, "moved the argument level"),
        (lambda x, more=None, level=0.9, *, pairs=False: 0, "moved the argument level"),
        (lambda x, level=0.9, *, pairs=False, more: 0, "gained the required argument more"),
        (lambda x, level, *, pairs=False: 0, "changed the default of level from 0.9 to None"),
        (lambda x, /, level=0.9, *, pairs=False: 0, "no longer takes x by name"),
    ],
)
def test_each_kind_of_broken_signature_is_seen(today, cause):
    old = interface.parameters(lambda x, level=0.9, *, pairs=False: 0)
    assert interface.signature_breaks(old, interface.parameters(today)) == ([cause] if cause else [])


def test_each_kind_of_broken_command_is_seen():
    flag = {"required": False, "values": None, "choices": ["a", "b"]}
    old = {"--method": flag}
    assert not interface.command_breaks(old, {"--method": flag | {"choices": ["a", "b", "c"]}, "--new": flag})
    assert interface.command_breaks(old, {}) == ["lost --method"]
    assert interface.command_breaks(old, {"--method": flag | {"choices": ["a"]}}) == ["lost a choice of --method"]
    assert interface.command_breaks(old, old | {"--new": flag | {"required": True}}) == ["now requires --new"]
