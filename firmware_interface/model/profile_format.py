"""Reads the tables of a profile's TOML form. `Profile.to_dict` writes them.

A board of one channel has all its keys in one table. A board of several has the keys that they
share at the top, and one ``[[channel]]`` table for each circuit.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from firmware_interface.model.covariance import Covariance
from firmware_interface.model.encoders import KINDS, Encoder, Key, all_keys
from firmware_interface.model.keys import as_flag, as_number, as_numbers, as_table, refuse_unknown
from firmware_interface.support.errors import InputError, suggestion

# A file with no `format` key has format 1. Format 2 adds terms and the kind asdm2. Format 3 adds
# the input's centre and corner, the covariance, a name and a record of calibration for each
# channel, and the kinds delta and pwm.
FORMATS = (1, 2, 3)
_BOARD_KEYS = ("format", "bandwidth", "mixing", "clock_ppm", "calibration")
# The keys that a channel's table may have besides those of its circuit.
_CHANNEL_KEYS = ("kind", "name", "uncertainty", "covariance", "calibration")


class _ChannelTable(NamedTuple):
    """The contents of one channel's table."""

    encoder: Encoder
    uncertainty: dict[str, float]
    covariance: Covariance | None
    calibration: dict[str, Any]
    name: str


def placeholder(kind: str) -> Encoder:
    """Return the circuit that stands in for a failed channel with no values.

    Its values are never saved, and nothing is decoded with them.
    """
    return KINDS[kind].from_interval(1.0)


def read_profile_fields(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Check the keys of a TOML file, and return them as the keyword arguments of `Profile`."""
    table = as_table("The profile", keys)
    _require_known_format(table.get("format", 1))
    channels = _read_channels(table)
    uncertainties = tuple(channel.uncertainty for channel in channels)
    covariances = tuple(channel.covariance for channel in channels)
    records = tuple(channel.calibration for channel in channels)
    names = tuple(channel.name or str(number) for number, channel in enumerate(channels))
    return {
        "channels": tuple(channel.encoder for channel in channels),
        "bandwidth": as_number("bandwidth", table["bandwidth"]) if "bandwidth" in table else None,
        "mixing": _read_mixing(table["mixing"]) if "mixing" in table else None,
        "clock_ppm": as_number("clock_ppm", table.get("clock_ppm", 0.0)),
        "uncertainties": uncertainties if any(uncertainties) else (),
        "calibration": as_table("calibration", table.get("calibration", {})),
        "covariances": covariances if any(covariances) else (),
        "channel_calibrations": records if "channel" in table and any(records) else (),
        "names": names if any(channel.name for channel in channels) else (),
    }


def _require_known_format(version: object) -> None:
    if version in FORMATS:
        return
    is_newer = isinstance(version, int)
    advice = "Upgrade tem-station." if is_newer else "Write a whole number, with no quotes."
    raise InputError(
        f"The profile has format {version!r}, and this version reads 1 to {FORMATS[-1]}. {advice}"
    )


def _read_channels(table: dict[str, Any]) -> list[_ChannelTable]:
    if "channel" not in table:
        return [_read_channel(table, _BOARD_KEYS)]
    refuse_unknown(table, [*_BOARD_KEYS, "channel", "uncertainty"])
    if not isinstance(table["channel"], list):
        raise InputError("channel is not a list of tables. Head each with [[channel]].")
    channels = [_read_channel(as_table("A channel", entry), ()) for entry in table["channel"]]
    if channels:
        # A profile keeps uncertainties by channel, so that of the clock goes with the first.
        channels[0].uncertainty.update(_read_uncertainty(table, ["clock_ppm"]))
    return channels


def _read_channel(table: dict[str, Any], board_keys: Iterable[str]) -> _ChannelTable:
    """Read one channel from a table, in which ``board_keys`` are allowed too."""
    if "kind" not in table:
        refuse_unknown(table, [*all_keys(), *board_keys, *_CHANNEL_KEYS, "channel"])
        raise InputError(f'There is no kind. Add a line such as kind = "iaf" ({", ".join(KINDS)}).')
    kind = str(table["kind"]).strip().lower()
    if kind not in KINDS:
        raise InputError(f"The kind {table['kind']!r} is unknown. {suggestion(kind, KINDS)}")
    schema = KINDS[kind].schema()
    refuse_unknown(table, [*schema, *board_keys, *_CHANNEL_KEYS], f" for kind {kind!r}")
    record = as_table("calibration", table.get("calibration", {}))
    channel_name = str(table.get("name", ""))
    if "failed" in record and table.keys().isdisjoint(schema):
        return _ChannelTable(placeholder(kind), {}, None, record, channel_name)
    values: dict[str, Any] = {}
    for name, key in schema.items():
        if name in table:
            values[name] = _read_value(name, key, table[name])
        elif key.required:
            raise InputError(f"Kind {kind!r} needs {name}. Add it, in {key.unit}.")
    return _ChannelTable(
        KINDS[kind](**values),
        _read_uncertainty(table, [*schema, "clock_ppm"]),
        Covariance.from_dict(table["covariance"]) if "covariance" in table else None,
        record,
        channel_name,
    )


def _read_value(name: str, key: Key, entry: object) -> str | bool | float | tuple[float, ...]:
    if key.choices:
        return str(entry).strip().lower()
    if key.is_list:
        return as_numbers(name, entry)
    if isinstance(key.default, bool):
        return as_flag(name, entry)
    return as_number(name, entry)


def _read_uncertainty(table: dict[str, Any], known_keys: list[str]) -> dict[str, float]:
    entries = as_table("uncertainty", table.get("uncertainty", {}))
    refuse_unknown(entries, known_keys, " in [uncertainty]")
    return {key: as_number(key, value) for key, value in entries.items()}


def _read_mixing(rows: Any) -> tuple[tuple[float, ...], ...]:
    list_types = (list, tuple, np.ndarray)
    if not isinstance(rows, list_types) or not all(isinstance(row, list_types) for row in rows):
        raise InputError("mixing is not a list of rows. Write it like [[1, 0], [0.5, 0.5]].")
    return tuple(tuple(as_number("mixing", entry) for entry in row) for row in rows)
