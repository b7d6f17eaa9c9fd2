"""The options of every command that reads a capture."""

import functools
import inspect
from collections.abc import Callable
from enum import StrEnum
from typing import Any

from station.cli import options as opt

Reading = dict[str, Any]  # the keywords of `station.load`


class _Edge(StrEnum):
    RISING = "rising"
    FALLING = "falling"


def _shared_signature(
    *,
    channel: str | None = opt.CHANNEL,
    edge: _Edge | None = opt.option(
        "--edge", None, "Take only this edge of each pulse as an event.", case_sensitive=False
    ),
    unit: str | None = opt.UNIT,
    sample_rate: float | None = opt.SAMPLE_RATE,
    intervals: bool = opt.flag(
        "--intervals",
        "Read the file's numbers as the intervals between events, and not as their times.",
    ),
    level: float | None = opt.number(
        "--level",
        "V",
        "The voltage whose crossings are an analog trace's edges. "
        "[default: half of a pulse's swing]",
    ),
    hysteresis: float | None = opt.number(
        "--hysteresis", "V", "The width of a band around --level that an edge must cross."
    ),
    address: str | None = opt.option(
        "--address",
        "COLUMN",
        "The column that holds each event's channel, by its heading or its number from 1. 'none' "
        "says that no column does.",
    ),
) -> None:
    """Declare the options. This is never called: `reading_options` copies its signature."""


def reading_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options of `station.load`, which it gets as its parameter ``reading``.

    Typer finds a command's options in its signature, so the wrapper has one that lists them all.
    """
    signature = inspect.signature(command)
    shared = inspect.signature(_shared_signature).parameters
    parameters = [param for param in signature.parameters.values() if param.name != "reading"]
    parameters += shared.values()

    @functools.wraps(command)
    def with_options(**values: Any) -> None:
        reading = {name: values.pop(name) for name in shared}
        command(**values, reading=reading)

    with_options.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    with_options.__annotations__ = {param.name: param.annotation for param in parameters}
    return with_options
