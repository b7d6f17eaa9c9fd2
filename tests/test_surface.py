"""What users' scripts rest on. A line of `kept/surface.txt` may gain words, and never loses one."""

import inspect
import re
from pathlib import Path

import pytest
from typer.main import get_command

import calibration
import firmware_interface
import station
from station.cli import app

ROOT = Path(__file__).parents[1]
PACKAGES = (station, station.metrics, firmware_interface, calibration)


def words_of(value):
    """A function's arguments, or a class's own attributes."""
    if inspect.isfunction(value):
        return list(inspect.signature(value).parameters)
    if not inspect.isclass(value) or issubclass(value, BaseException):
        return []
    names = {*vars(value), *getattr(value, "__dataclass_fields__", ())}
    return sorted(name for name in names if not name.startswith("_"))


def surface():
    for package in PACKAGES:
        for name in sorted(package.__all__):
            yield " ".join([f"{package.__name__}.{name}:", *words_of(getattr(package, name))])
    for name, command in get_command(app.build()).commands.items():
        options = [word for own in command.params for word in own.opts if word.startswith("-")]
        yield " ".join([f"station {name}:", *options])


def test_the_names_commands_and_options_are_those_that_were_promised():
    assert list(surface()) == (ROOT / "tests/kept/surface.txt").read_text().splitlines()


@pytest.mark.parametrize("package", PACKAGES)
def test_each_public_name_is_documented(package):
    page = (ROOT / "docs/python.md").read_text(encoding="utf-8")
    assert [name for name in package.__all__ if not re.search(rf"`{name}\b", page)] == []
    assert [name for name in package.__all__ if not getattr(package, name).__doc__] == []
