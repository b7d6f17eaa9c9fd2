"""The profile: the parameters of a board's circuits, as seen from its input.

A profile holds one `Encoder` for each channel, what the channels share, and what calibration has
recorded about them. It is stored as TOML, which `profile_format` reads.
"""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from firmware_interface.model.arrays import Floats
from firmware_interface.model.covariance import Covariance
from firmware_interface.model.encoders import Encoder
from firmware_interface.model.events import MAX_CHANNELS
from firmware_interface.model.keys import as_number, parse_toml
from firmware_interface.model.profile_format import placeholder, read_profile_fields
from firmware_interface.model.units import require_positive
from firmware_interface.support import display
from firmware_interface.support.errors import InputError
from firmware_interface.support.storage import StrPath, keep_copy, read_settings, write_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_CLOCK_PPM = 200_000  # 20 %; a timer that is further off has been given the wrong rate
_PLOTTED_LEVELS = 8  # steps of a staircase, to each side of the first level
_PLOTTED_INPUTS = 401  # points of a curve of event rate against input


@dataclass(frozen=True)
class Profile:
    """The parameters of one board: a circuit model for each channel, and what they share.

    Attributes:
        channels: The circuit model of each channel.
        bandwidth: The input's highest frequency in Hz, if it is known.
        mixing: The gain from each source to each channel, with one row for each channel and one
            column for each source. None means that each channel has a source of its own.
        clock_ppm: The parts per million by which the board's timer runs fast.
        uncertainties: For each channel, the standard uncertainty of each key. May be empty.
        calibration: The record of the latest calibration: its date, method and board.
        covariances: For each channel, the error of its calibration, or None. May be empty.
        channel_calibrations: For each of several channels, the record of that channel's
            calibration, with its warnings. May be empty.
        names: What the chip or its file calls each channel, such as an address. May be empty.

    Example:
        >>> from firmware_interface import Asdm, Profile
        >>> Profile((Asdm(threshold=5e-5, bias=2.5),), bandwidth=4000).save("board.toml")
        >>> Profile.load("board.toml").encoder.threshold
        5e-05
    """

    channels: tuple[Encoder, ...]
    bandwidth: float | None = None
    mixing: tuple[tuple[float, ...], ...] | None = None
    clock_ppm: float = 0.0
    uncertainties: tuple[Mapping[str, float], ...] = field(default=(), hash=False)
    calibration: Mapping[str, Any] = field(default_factory=dict, hash=False)
    covariances: tuple[Covariance | None, ...] = ()
    channel_calibrations: tuple[Mapping[str, Any], ...] = field(default=(), hash=False)
    names: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not 0 < len(self.channels) <= MAX_CHANNELS:
            raise InputError(f"There are {len(self.channels)} channels. Give 1 to {MAX_CHANNELS}.")
        if self.bandwidth is not None:
            require_positive("bandwidth", self.bandwidth)
        if not abs(self.clock_ppm) <= _MAX_CLOCK_PPM:
            raise InputError(
                f"clock_ppm is {self.clock_ppm:g}, more than 20 %. Check the timer's rate."
            )
        if self.mixing is not None:
            self._check_mixing(self.mixing)
        if self.names and not len(set(self.names)) == len(self.names) == len(self.channels):
            raise InputError("Two channels have one name, or one has none. Give each its own.")

    def __repr__(self) -> str:
        kinds = " and ".join(dict.fromkeys(encoder.kind for encoder in self.channels))
        if len(self.channels) > 1:
            facts = [f"{len(self.channels)} channels of {kinds}"]
        else:
            values = self.encoder.parameters.items()
            facts = [kinds, *self.encoder.words.values()]
            facts += [f"{key}={value:.7g}" for key, value in values if value]
        return display.one_line(self, [*facts, *self._board_facts()])

    def _repr_html_(self) -> str:
        rows: list[tuple[object, ...]] = [("Channel", "Key", "Value", "Uncertainty", "Unit")]
        for number, encoder in enumerate(self.channels):
            uncertainty = self.uncertainties[number] if self.uncertainties else {}
            words = {"kind": encoder.kind} | encoder.words
            rows += [(number, key, word, "", "") for key, word in words.items()]
            if not self.has_values(number):
                continue
            for key, value in encoder.parameters.items():
                text = value if isinstance(value, bool) else f"{value:.7g}"
                error = f"± {float(f'{uncertainty[key]:.2g}'):g}" if key in uncertainty else ""
                rows.append((number, key, text, error, encoder.schema()[key].unit))
        notes = [f"{key}: {value}" for key, value in self.calibration.items()]
        return display.html_table(", ".join(["Profile", *self._board_facts()]), rows, notes)

    def _board_facts(self) -> list[str]:
        """Return short phrases about what all channels share, for a summary."""
        facts = []
        if self.bandwidth:
            facts.append(f"bandwidth={self.bandwidth:g}")
        if self.clock_ppm:
            facts.append(f"clock_ppm={self.clock_ppm:g}")
        if self.mixing:
            facts.append(f"mixing {display.counted(len(self.mixing[0]), 'source')}")
        if self.calibration:
            facts.append("calibrated")
        return facts

    def plot(self, axes: Axes | None = None) -> Axes:
        """Draw each channel's event rate against a constant input, and return the axes.

        A board that counts levels or steps gets its staircase of levels instead.

        Args:
            axes: The Matplotlib axes to draw on. By default a new figure is made.
        """
        from firmware_interface.support import plots

        is_staircase = all(encoder.cumulative for encoder in self.channels)
        curves = []
        for number, encoder in enumerate(self.channels):
            if self.has_values(number):
                label = f"{number}: {encoder.kind}" if len(self.channels) > 1 else encoder.kind
                volts, response = _staircase(encoder) if is_staircase else self._rate_curve(encoder)
                curves.append((label, volts, response))
        return plots.responses(axes, curves, is_staircase)

    def _rate_curve(self, encoder: Encoder) -> tuple[Floats, Floats]:
        """Return constant inputs across a channel's range, and its event rate at each."""
        reach = 1.1 * (encoder.full_scale or 1.0)
        low, high = self.calibrated_range or (-reach, reach)
        volts = np.linspace(low, high, _PLOTTED_INPUTS)
        rates, _ = encoder.steady_rates(volts)
        return volts, rates

    @classmethod
    def load(cls, path: StrPath) -> Profile:
        """Read a profile from a TOML file.

        Raises:
            InputError: The file cannot be read, or holds no valid profile.
        """
        text = read_settings(path, "profile")
        try:
            return cls.from_toml(text)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error

    def save(self, path: StrPath) -> None:
        """Write the profile to a TOML file, whole or not at all.

        An existing file is replaced. If that file holds a different profile, and either of the two
        is calibrated, a copy is kept beside it under a name such as ``board.toml.1.bak``.
        """
        text = self.to_toml()
        earlier = profile_in(path)
        calibrated = earlier is not None and bool(earlier.calibration or self.calibration)
        if calibrated and read_settings(path, "profile") != text:
            copy = keep_copy(path)
            logging.getLogger(__name__).warning("The earlier profile is kept as %s.", copy)
        write_text(path, text)

    @classmethod
    def from_toml(cls, text: str) -> Profile:
        """Read a profile from TOML text.

        Example:
            >>> from station import Profile
            >>> Profile.from_toml('''
            ...     kind = "levels"
            ...     step = "10m"
            ... ''').encoder.step
            0.01
        """
        return cls.from_dict(parse_toml(text, 'kind = "iaf" or threshold = 1.5e-4'))

    @classmethod
    def from_dict(cls, keys: Mapping[str, Any]) -> Profile:
        """Make a profile from the keys of its TOML form.

        Raises:
            InputError: A key is unknown, missing or out of range.

        Example:
            >>> from station import Profile
            >>> Profile.from_dict({"kind": "iaf", "threshold": 1e-4, "bias": 2}).encoder.bias
            2.0
        """
        return cls(**read_profile_fields(keys))

    def to_dict(self) -> dict[str, Any]:
        """Return the keys of the TOML form, which `from_dict` reads back."""
        channels = self._channel_tables()
        board = {
            "bandwidth": self.bandwidth,
            "mixing": self.mixing and [list(row) for row in self.mixing],
            "clock_ppm": self.clock_ppm,
            "calibration": dict(self.calibration),
        }
        board = {key: value for key, value in board.items() if value}
        keys = channels[0] | board if len(channels) == 1 else board | {"channel": channels}
        version = self._earliest_format
        return keys if version == 1 else {"format": version} | keys

    def _channel_tables(self) -> list[dict[str, Any]]:
        """Return the TOML table of each channel."""
        tables: list[dict[str, Any]] = [{"kind": encoder.kind} for encoder in self.channels]
        for table, name in zip(tables, self.names, strict=False):
            table["name"] = name
        for number, encoder in enumerate(self.channels):
            if self.has_values(number):
                tables[number] |= {**encoder.words, **encoder.parameters, **encoder.tables}
        for table, uncertainty in zip(tables, self.uncertainties, strict=False):
            if uncertainty:
                table["uncertainty"] = {key: float(value) for key, value in uncertainty.items()}
        for table, record in zip(tables, self.channel_calibrations, strict=False):
            if record:
                table["calibration"] = dict(record)
        for table, covariance in zip(tables, self.covariances, strict=False):
            if covariance:
                table["covariance"] = covariance.to_dict()
        return tables

    @property
    def _earliest_format(self) -> int:
        """The earliest format that holds the profile, so that earlier releases may read it."""
        front_ends = (encoder.input_centre or encoder.input_corner for encoder in self.channels)
        if any(front_ends) or any(self.covariances) or any(self.channel_calibrations) or self.names:
            return 3
        for_terms = 2 if any(encoder.terms for encoder in self.channels) else 1
        return max(for_terms, *(encoder.first_format for encoder in self.channels))

    def to_toml(self) -> str:
        """Return the TOML text that `save` writes and `from_toml` reads."""
        import tomlkit

        return tomlkit.dumps(self.to_dict())

    @property
    def encoder(self) -> Encoder:
        """The circuit model of a board with one channel."""
        if len(self.channels) > 1:
            raise InputError(
                f"The profile has {len(self.channels)} channels. Pick one with --channel."
            )
        return self.channels[0]

    @property
    def mixing_matrix(self) -> Floats:
        """``mixing`` as an array. It is the identity for independent channels."""
        return np.eye(len(self.channels)) if self.mixing is None else np.array(self.mixing)

    @property
    def calibrated_range(self) -> tuple[float, float] | None:
        """The lowest and highest input of the calibration, in volts, for a board of one channel."""
        return None if len(self.channels) > 1 or self.mixing else self.range_of(0)

    def range_of(self, number: int) -> tuple[float, float] | None:
        """Return the lowest and highest volts at which channel ``number`` was calibrated.

        Return None if the profile does not say.
        """
        records = self._records_by_channel
        volts = records[number].get("input_range") if records else None
        if not isinstance(volts, list) or len(volts) != 2:
            return None
        low, high = (as_number("input_range", end) for end in volts)
        return (low, high) if low < high else None

    @property
    def _records_by_channel(self) -> tuple[Mapping[str, Any], ...]:
        """Each channel's record of calibration. It is empty if several channels have none."""
        if not self.channel_calibrations and len(self.channels) == 1:
            return (self.calibration,)
        return self.channel_calibrations

    @cached_property
    def failures(self) -> dict[int, str]:
        """The channels whose calibration failed, each with a word for why, such as ``dead``."""
        records = enumerate(self._records_by_channel)
        return {number: str(record["failed"]) for number, record in records if "failed" in record}

    @property
    def never_calibrated(self) -> list[int]:
        """The channels that still have their nominal values, although others are calibrated."""
        records = self.channel_calibrations
        if all("failed" in record for record in records if record):
            return []
        return [number for number, record in enumerate(records) if not record]

    def name_of(self, number: int) -> str:
        """Return the name of channel ``number``, or its number as text if it has no name."""
        return self.names[number] if self.names else str(number)

    def has_values(self, number: int) -> bool:
        """Return False if channel ``number`` failed calibration and had no nominal values to keep.

        Its entry in ``channels`` is then only a placeholder.
        """
        encoder = self.channels[number]
        return number not in self.failures or encoder != placeholder(encoder.kind)

    @cached_property
    def clock_scale(self) -> Fraction:
        """The true seconds in one second of the board's timer."""
        return 1 / (1 + Fraction(self.clock_ppm) / 1_000_000)

    def of_channel(self, number: int) -> Profile:
        """Return the profile of channel ``number`` alone, with no mixing. Channels count from 0."""
        part = self.of_channels([number])
        (record,) = part.channel_calibrations or (self.calibration,)
        return replace(part, mixing=None, calibration=record, channel_calibrations=())

    def of_channels(self, numbers: Sequence[int]) -> Profile:
        """Return the profile of these channels, in this order, with their rows of the mixing."""
        for number in numbers:
            if not 0 <= number < len(self.channels):
                raise InputError(
                    f"The profile has no channel {number}. Pick 0 to {len(self.channels) - 1}."
                )

        def picked(entries: Sequence[Any] | None) -> tuple[Any, ...]:
            return tuple(entries[number] for number in numbers) if entries else ()

        return replace(
            self,
            channels=picked(self.channels),
            mixing=picked(self.mixing) if np.any(picked(self.mixing)) else None,
            uncertainties=picked(self.uncertainties),
            covariances=picked(self.covariances),
            channel_calibrations=picked(self.channel_calibrations),
            names=picked(self.names),
        )

    def uncalibrated(self) -> Profile:
        """Return the same values without the record, uncertainties and covariance of a calibration.

        Use it before changing a value by hand, since the stored error would not describe the
        result.
        """
        # A channel that failed must not pass for a working one.
        failed = tuple(record if "failed" in record else {} for record in self.channel_calibrations)
        return replace(
            self,
            uncertainties=(),
            calibration=self.calibration if "failed" in self.calibration else {},
            covariances=(),
            channel_calibrations=failed if any(failed) else (),
        )

    def require_bandwidth(self, bandwidth: float | None = None) -> float:
        """Return ``bandwidth`` in Hz if it is given, and otherwise the profile's.

        Raises:
            InputError: There is neither, or the bandwidth is not above zero.
        """
        chosen = self.bandwidth if bandwidth is None else bandwidth
        if chosen is None:
            raise InputError("The profile has no bandwidth. Add one in Hz, or give --bandwidth.")
        return require_positive("bandwidth", chosen)

    def _check_mixing(self, rows: tuple[tuple[float, ...], ...]) -> None:
        if len(rows) != len(self.channels) or len(set(map(len, rows))) != 1:
            raise InputError(
                f"mixing has rows of {[len(row) for row in rows]} entries for "
                f"{len(self.channels)} channels. "
                "Give one row for each channel, with one entry for each source."
            )
        if not (np.isfinite(rows).all() and np.any(rows)):
            raise InputError("mixing is all zero or not finite. Give each source's gains.")
        if len({encoder.cumulative for encoder in self.channels}) > 1:
            raise InputError(
                "Channels that count levels or steps cannot be decoded together with others. "
                "Remove mixing, or put the two sorts into separate profiles."
            )


def require_profile(profile: object) -> Profile:
    """Return ``profile``, or raise `InputError` if it is something else, such as a path."""
    if not isinstance(profile, Profile):
        raise InputError(
            f"The profile is {profile!r}. Give a Profile, such as Profile.load('board.toml')."
        )
    return profile


def profile_in(path: StrPath) -> Profile | None:
    """Return the profile that a file holds, or None if it is missing or holds something else."""
    try:
        return Profile.load(path) if Path(path).is_file() else None
    except InputError:
        return None


def _staircase(encoder: Encoder) -> tuple[Floats, Floats]:
    """Return the input at which each level near the first begins, and that level's number."""
    levels = np.arange(-_PLOTTED_LEVELS, _PLOTTED_LEVELS + 1.0)
    first_level = encoder.parameters.get("first_level", 0.0)
    return first_level + (encoder.level_step or 1.0) * levels, levels
