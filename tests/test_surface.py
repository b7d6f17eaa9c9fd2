"""Programs that follow a released manual keep working: all that `kept/surface.txt` lists stays."""

import inspect
import json
import math
import pydoc
import re
from functools import reduce
from pathlib import Path
from types import SimpleNamespace

import pytest
from typer.main import get_command

import calibration
import firmware_interface
import station
from station.cli import dispatch
from tests.tour import BOARD, KEPT, returned_objects

ROOT = Path(__file__).parents[1]
PACKAGES = (station, station.metrics, firmware_interface, calibration)
POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


def promised(section):
    text = (KEPT / "surface.txt").read_text(encoding="utf-8")
    return text.split(f"\n[{section}]\n")[1].split("\n\n")[0].strip().splitlines()


@pytest.fixture(scope="module")
def objects(tmp_path_factory):
    packages = {package.__name__: package for package in PACKAGES}
    return SimpleNamespace(**packages, **returned_objects(tmp_path_factory.mktemp("tour")))


def find(objects, path):
    return reduce(getattr, path.split("."), objects)


def signature_of(text):
    return inspect.signature(eval(f"lambda {text}: None", {"inf": math.inf}))


def broken_calls(old, new):
    """Yield each reason why a call that fits the signature ``old`` breaks with ``new``."""
    kinds = [argument.kind for argument in new.parameters.values()]
    places = [name for name, argument in new.parameters.items() if argument.kind in POSITIONAL]
    for place, (name, was) in enumerate(old.parameters.items()):
        now = new.parameters.get(name)
        if was.kind in VARIADIC:
            if was.kind not in kinds:
                yield f"{was} is gone"
        elif now is None:
            yield f"{name} is gone"
        elif was.kind in POSITIONAL and places[place : place + 1] != [name]:
            yield f"{name} is no longer argument {place + 1}"
        elif now.kind is now.POSITIONAL_ONLY and was.kind is not now.kind:
            yield f"{name} can no longer be given by name"
        elif was.default is not was.empty and now.default is now.empty:
            yield f"{name} is now required"
        elif was.default not in (was.empty, ..., now.default):
            yield f"{name} defaults to {now.default!r}, not {was.default!r}"
    for name, now in new.parameters.items():
        if name not in old.parameters and now.default is now.empty and now.kind not in VARIADIC:
            yield f"{name} is new and required"


@pytest.mark.parametrize(
    ("new", "problem"),
    [
        ("a=0, b=1, d=3, *, c=2, e=4", None),
        ("a, b=1, c=2", None),
        ("a, b=1", "c is gone"),
        ("a, d=3, b=1, *, c=2", "b is no longer argument 2"),
        ("a, b=5, *, c=2", "b defaults to 5, not 1"),
        ("a, b, *, c=2", "b is now required"),
        ("a, b=1, *, c=2, d", "d is new and required"),
    ],
)
def test_additions_pass_and_breaks_are_named(new, problem):
    problems = broken_calls(signature_of("a, b=1, *, c=2"), signature_of(new))
    assert list(problems) == ([problem] if problem else [])


def test_the_released_names_are_still_exported():
    for line, package in zip(promised("names"), PACKAGES, strict=True):
        gone = set(line.split()[1:]) - set(package.__all__)
        assert not gone, f"{package.__name__} no longer exports {sorted(gone)}"


def test_the_released_calls_still_work(objects):
    problems = []
    for line in promised("calls"):
        path, _, arguments = line.removesuffix(")").partition("(")
        try:
            new = inspect.signature(find(objects, path))
        except (AttributeError, TypeError):
            problems.append(f"{path} is gone")
        else:
            problems += [f"{path}: {why}" for why in broken_calls(signature_of(arguments), new)]
    assert not problems, "\n".join(problems)


def test_returned_objects_keep_their_attributes(objects):
    problems = []
    for line in promised("attributes"):
        path, _, names = line.partition(":")
        value = find(objects, path)
        for name in names.split():
            if not hasattr(value, name):
                problems.append(f"{path}.{name} is gone")
            elif name[0] != "_" and inspect.ismethod(getattr(value, name)):
                problems.append(f"{path}.{name} has become a method")
    assert not problems, "\n".join(problems)


def test_errors_are_caught_as_before():
    assert issubclass(station.InputError, ValueError) and issubclass(station.DeviceError, OSError)
    for error in (station.InputError, station.DeviceError, station.Cancelled):
        assert issubclass(error, station.StationError)
    assert issubclass(station.StationWarning, UserWarning)
    for name in set(station.__all__) & set(firmware_interface.__all__):
        assert getattr(station, name) is getattr(firmware_interface, name)


def command_line():
    """Yield each option, and each argument by its place, with what it takes and its default."""
    root = get_command(dispatch.build())
    for name, command in {"station": root, **root.commands}.items():
        place = 0
        for word in command.params:
            positional = word.param_type_name == "argument"
            place += positional
            takes = "flag" if getattr(word, "is_flag", False) else "value"
            takes += "s" * (word.multiple or word.nargs != 1)
            stated = re.search(r"\[default: (\S+)\]", getattr(word, "help", None) or "")
            default = f"[{stated[1]}]" if stated and word.default is None else word.default
            for spelling in [f"#{place}"] if positional else word.opts + word.secondary_opts:
                yield f"{name} {spelling}", takes, "required" if word.required else str(default)


def test_the_released_commands_still_work():
    today = {word: rest for word, *rest in command_line()}
    released = {}
    for line in promised("commands"):
        word, takes, default = re.fullmatch(r"(\S+ \S+) (\S+) (.*)", line).groups()
        released[word] = takes, default
    problems = [f"{word} is gone" for word in released if word not in today]
    commands = {word.split()[0] for word in released}
    for word, (takes, default) in today.items():
        if word not in released:
            if default == "required" and word.split()[0] in commands:
                problems.append(f"{word} is new and required")
            continue
        took, was = released[word]
        if takes not in (took, f"{took}s"):
            problems.append(f"{word} is a {takes}, not a {took}")
        # An option whose default was not stated may come to state it.
        if was not in ("required", default) and not (was == "None" and default[:1] == "["):
            problems.append(f"{word} defaults to {default}, not {was}")
    assert not problems, "\n".join(problems)


def keys_of(value, prefix=""):
    if isinstance(value, list):
        return {key for item in value for key in keys_of(item, prefix)}
    if not isinstance(value, dict):
        return set()
    inner = (keys_of(item, f"{prefix}{key}.") for key, item in value.items())
    return {prefix + key for key in value}.union(*inner)


@pytest.mark.parametrize(
    ("words", "keys"),
    [
        (
            ["info", KEPT / "written-1/events.csv"],
            "format simulated channels.name channels.kind channels.count channels.first_s "
            "channels.last_s",
        ),
        (["info", KEPT / "recording-1.mcap"], "format simulated channels.name lost gaps complete"),
        (["check", BOARD, "--seconds", 1], "findings.rule findings.verdict findings.detail"),
        (["devices"], "serial.address serial.description serial.problem usb"),
        pytest.param(
            ["bench", "wire"], "machine wire.name wire.value wire.unit", marks=pytest.mark.slow
        ),
    ],
)
def test_json_keeps_its_keys(cli, monkeypatch, words, keys):
    from serial.tools import list_ports, list_ports_common

    port = list_ports_common.ListPortInfo("no-such-port", skip_link_detection=True)
    port.hwid = "made up"
    monkeypatch.setattr(list_ports, "comports", lambda *_, **__: [port])
    gone = set(keys.split()) - keys_of(json.loads(cli(*words, "--json").out))
    assert not gone, f"station {words[0]} --json no longer has {sorted(gone)}"


@pytest.mark.parametrize("package", PACKAGES)
def test_each_public_name_is_documented(package):
    guide = (ROOT / "docs/python.md").read_text(encoding="utf-8")
    reference = (ROOT / "docs/reference/api.rst").read_text(encoding="utf-8")
    names = [name for name in package.__all__ if not inspect.ismodule(getattr(package, name))]
    assert [name for name in names if not re.search(rf"`{name}\b", guide)] == []
    assert [name for name in names if f".{name}\n" not in reference] == []
    assert [name for name in names if not getattr(package, name).__doc__] == []


@pytest.mark.parametrize("package", PACKAGES)
def test_help_shows_signatures_that_a_person_can_read(package):
    public = [getattr(package, name) for name in package.__all__]
    unreadable = [
        f"{value.__name__}: {line.strip()[:200]}"
        for value in public
        if not inspect.ismodule(value)
        for line in pydoc.plaintext.document(value).splitlines()
        if re.search(r"numpy\._typing|numpy\.dtype\[| at 0x", line)
    ]
    assert not unreadable, "\n".join(unreadable)
