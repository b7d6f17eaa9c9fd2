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


def _reading(
    *,
    channel: str | None = opt.CHANNEL,
    edge: _Edge | None = opt.option(
        "--edge", None, "The edge by which a pulse counts.", case_sensitive=False
    ),
    unit: str | None = opt.UNIT,
    sample_rate: float | None = opt.number("--sample-rate", "HZ", "For samples with no times."),
    intervals: bool = opt.flag("--intervals", "The numbers are the times between events."),
    level: float | None = opt.number("--level", "V", "Where an analog trace has its edges."),
    hysteresis: float | None = opt.number("--hysteresis", "V", "The width of a band around that."),
    address: str | None = opt.option(
        "--address", "COLUMN", "The column of each event's channel, by name or from 1; or none."
    ),
) -> None:
    """Only its signature is used."""


def reading_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options of `station.load`. It gets them as its parameter ``reading``."""
    signature, shared = inspect.signature(command), inspect.signature(_reading).parameters
    parameters = [p for p in signature.parameters.values() if p.name != "reading"]
    parameters += shared.values()

    @functools.wraps(command)
    def with_options(**given: Any) -> None:
        reading = {name: given.pop(name) for name in shared}
        command(**given, reading=reading)

    with_options.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    with_options.__annotations__ = {p.name: p.annotation for p in parameters}
    return with_options
