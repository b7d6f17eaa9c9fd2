"""Profiles: a board as seen from its input, and their TOML form."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from firmware_interface.model.arrays import Floats
from firmware_interface.model.covariance import Covariance
from firmware_interface.model.encoders import KINDS, Encoder, all_keys
from firmware_interface.model.events import MAX_CHANNELS
from firmware_interface.model.keys import (
    as_flag,
    as_number,
    as_numbers,
    as_table,
    parse_toml,
    refuse_unknown,
)
from firmware_interface.model.units import require_positive
from firmware_interface.support import display
from firmware_interface.support.errors import InputError, suggestion
from firmware_interface.support.storage import StrPath, keep_copy, read_settings, write_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A file with no `format` key has the first. The second adds terms. The third adds the input's
# centre and corner, the covariance, a name and a record of calibration for each channel, and the
# kinds delta and pwm.
FORMATS = (1, 2, 3)
_CHANNEL_TABLES = ("kind", "name", "uncertainty", "covariance", "calibration")
_BOARD_KEYS = ("format", "bandwidth", "mixing", "clock_ppm", "calibration")
_MAX_CLOCK_PPM = 200_000
_SHOWN_LEVELS = 8  # to each side, of a staircase


@dataclass(frozen=True)
class Profile:
    """One board: a circuit model for each channel, and what the channels share.

    Attributes:
        channels: The circuit models.
        bandwidth: The input's highest frequency in Hz, if known.
        mixing: A row a channel and a column a source; None for independent channels.
        clock_ppm: How fast the board's timer runs.
        uncertainties: For each channel, standard uncertainties by key. May be empty.
        calibration: The date, method and board of the latest calibration.
        covariances: For each channel, its calibration's own error, or None. May be empty.
        channel_calibrations: For each of several channels, the record of its own calibration,
            with its warnings. May be empty.
        names: What the chip or its file calls each channel, such as an address. May be empty.

    Raises:
        InputError: There are no channels or too many, or a value is out of range.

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
        return display.one_line(self, [*facts, *self._shared()])

    def _repr_html_(self) -> str:
        rows: list[tuple[object, ...]] = [("Channel", "Key", "Value", "Uncertainty", "Unit")]
        for number, encoder in enumerate(self.channels):
            known = self.uncertainties[number] if self.uncertainties else {}
            words = {"kind": encoder.kind} | encoder.words
            rows += [(number, key, word, "", "") for key, word in words.items()]
            for key, value in encoder.parameters.items() if self.has_values(number) else ():
                text = value if isinstance(value, bool) else f"{value:.7g}"
                error = f"± {known[key]:.2g}" if key in known else ""
                rows.append((number, key, text, error, encoder.schema()[key].unit))
        notes = [f"{key}: {value}" for key, value in self.calibration.items()]
        return display.html_table(", ".join(["Profile", *self._shared()]), rows, notes)

    def _shared(self) -> list[str]:
        facts = [
            self.bandwidth and f"bandwidth={self.bandwidth:g}",
            self.clock_ppm and f"clock_ppm={self.clock_ppm:g}",
            self.mixing and f"mixing {display.counted(len(self.mixing[0]), 'source')}",
            self.calibration and "calibrated",
        ]
        return [fact for fact in facts if isinstance(fact, str)]

    def plot(self, axes: Axes | None = None) -> Axes:
        """Draw each channel's event rate against a constant input, or its staircase of levels.

        Args:
            axes: Matplotlib's; those of a new figure if left out.

        Returns:
            The axes.
        """
        from firmware_interface.support import plots

        stairs = all(encoder.cumulative for encoder in self.channels)
        curves = []
        for number, encoder in enumerate(self.channels):
            label = f"{number}: {encoder.kind}" if len(self.channels) > 1 else encoder.kind
            if self.has_values(number):
                curves.append((label, *(_staircase(encoder) if stairs else self._rates(encoder))))
        return plots.responses(axes, curves, stairs)

    def _rates(self, encoder: Encoder) -> tuple[Floats, Floats]:
        """Return constant inputs across a channel's range, and its event rate at each."""
        reach = 1.1 * (encoder.full_scale or 1.0)
        volts = np.linspace(*self.calibrated_range or (-reach, reach), 401)
        return volts, encoder.steady_rates(volts)[0]

    @classmethod
    def load(cls, path: StrPath) -> Profile:
        """Read a TOML file.

        Args:
            path: The file.

        Returns:
            Its profile.

        Raises:
            InputError: It cannot be read, or is no valid profile.
        """
        text = read_settings(path, "profile")
        try:
            return cls.from_toml(text)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error

    def save(self, path: StrPath) -> None:
        """Write a TOML file, whole or not at all.

        Args:
            path: The file. One that exists is replaced. If it holds another profile, and either
                of the two is calibrated, a copy stays beside it, such as ``board.toml.1.bak``.
        """
        text, earlier = self.to_toml(), profile_in(path)
        calibrated = earlier is not None and bool(earlier.calibration or self.calibration)
        if calibrated and read_settings(path, "profile") != text:
            copy = keep_copy(path)
            logging.getLogger(__name__).warning("The earlier profile is kept as %s.", copy)
        write_text(path, text)

    @classmethod
    def from_toml(cls, text: str) -> Profile:
        """Read a profile's text.

        Args:
            text: In TOML.

        Returns:
            The profile.

        Raises:
            InputError: It is no valid profile.

        Example:
            >>> from station import Profile
            >>> Profile.from_toml('kind = "levels"\\nstep = "10m"').encoder.step
            0.01
        """
        return cls.from_dict(parse_toml(text, 'kind = "iaf" or threshold = 1.5e-4'))

    @classmethod
    def from_dict(cls, keys: Mapping[str, Any]) -> Profile:
        """A profile from the keys of its TOML form.

        Args:
            keys: As a TOML reader would give them.

        Returns:
            The profile.

        Raises:
            InputError: A key is unknown, missing or out of range.

        Example:
            >>> from station import Profile
            >>> Profile.from_dict({"kind": "iaf", "threshold": 1e-4, "bias": 2}).encoder.bias
            2.0
        """
        table = as_table("The profile", keys)
        if table.get("format", 1) not in FORMATS:
            newer = isinstance(table["format"], int)
            raise InputError(
                f"The profile has format {table['format']!r}, and this version reads 1 to 3. "
                + ("Upgrade tem-station." if newer else "Write a whole number, with no quotes.")
            )
        if "channel" in table:
            refuse_unknown(table, [*_BOARD_KEYS, "channel", "uncertainty"])
            if not isinstance(table["channel"], list):
                raise InputError("channel is not a list of tables. Head each with [[channel]].")
            channels = [_channel(as_table("A channel", one), ()) for one in table["channel"]]
            if channels:
                channels[0].uncertainty.update(_uncertainty(table, ["clock_ppm"]))
        else:
            channels = [_channel(table, _BOARD_KEYS)]
        uncertainties = tuple(channel.uncertainty for channel in channels)
        covariances = tuple(channel.covariance for channel in channels)
        records = tuple(channel.calibration for channel in channels)
        names = tuple(channel.name or str(number) for number, channel in enumerate(channels))
        return cls(
            tuple(channel.encoder for channel in channels),
            as_number("bandwidth", table["bandwidth"]) if "bandwidth" in table else None,
            _matrix(table["mixing"]) if "mixing" in table else None,
            as_number("clock_ppm", table.get("clock_ppm", 0.0)),
            uncertainties if any(uncertainties) else (),
            as_table("calibration", table.get("calibration", {})),
            covariances if any(covariances) else (),
            records if "channel" in table and any(records) else (),
            names if any(channel.name for channel in channels) else (),
        )

    def to_dict(self) -> dict[str, Any]:
        """The keys of the TOML form.

        Returns:
            What `from_dict` takes.
        """
        channels: list[dict[str, Any]] = [{"kind": encoder.kind} for encoder in self.channels]
        for channel, name in zip(channels, self.names, strict=False):
            channel["name"] = name
        for number, encoder in enumerate(self.channels):
            if self.has_values(number):
                channels[number] |= {**encoder.words, **encoder.parameters, **encoder.tables}
        for channel, uncertainty in zip(channels, self.uncertainties, strict=False):
            if uncertainty:
                channel["uncertainty"] = {key: float(value) for key, value in uncertainty.items()}
        for channel, record in zip(channels, self.channel_calibrations, strict=False):
            if record:
                channel["calibration"] = dict(record)
        for channel, covariance in zip(channels, self.covariances, strict=False):
            if covariance:
                channel["covariance"] = covariance.to_dict()
        shared = {
            "bandwidth": self.bandwidth,
            "mixing": self.mixing and [list(row) for row in self.mixing],
            "clock_ppm": self.clock_ppm,
            "calibration": dict(self.calibration),
        }
        shared = {key: value for key, value in shared.items() if value}
        keys = channels[0] | shared if len(channels) == 1 else shared | {"channel": channels}
        return keys if self._format == 1 else {"format": self._format} | keys

    @property
    def _format(self) -> int:
        """The earliest format that holds the profile, so that earlier releases may read it."""
        front_ends = (encoder.input_centre or encoder.input_corner for encoder in self.channels)
        if any(front_ends) or any(self.covariances) or any(self.channel_calibrations) or self.names:
            return 3
        return max(max(each.first_format, 1 + bool(each.terms)) for each in self.channels)

    def to_toml(self) -> str:
        """The text that `save` writes.

        Returns:
            What `from_toml` takes.
        """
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
        """``mixing`` as an array; the identity for independent channels."""
        return np.eye(len(self.channels)) if self.mixing is None else np.array(self.mixing)

    @property
    def calibrated_range(self) -> tuple[float, float] | None:
        """The lowest and highest input of the calibration, in volts, for a board of one channel."""
        return None if len(self.channels) > 1 or self.mixing else self.range_of(0)

    def range_of(self, number: int) -> tuple[float, float] | None:
        """Return the inputs over which a channel was calibrated.

        Args:
            number: The channel, counted from 0.

        Returns:
            The lowest and the highest, in volts, or None if the profile does not say.
        """
        records = self.channel_calibrations or [self.calibration] * (len(self.channels) == 1)
        volts = records[number].get("input_range") if records else None
        if not isinstance(volts, list) or len(volts) != 2:
            return None
        low, high = (as_number("input_range", each) for each in volts)
        return (low, high) if low < high else None

    @cached_property
    def failures(self) -> dict[int, str]:
        """The channels whose calibration failed, each with a word for why, such as ``dead``."""
        records = self.channel_calibrations or [self.calibration] * (len(self.channels) == 1)
        return {n: str(record["failed"]) for n, record in enumerate(records) if "failed" in record}

    @property
    def never_calibrated(self) -> list[int]:
        """The channels that still have their nominal values, although others are calibrated."""
        records = self.channel_calibrations
        if all("failed" in record for record in records if record):
            return []
        return [number for number, record in enumerate(records) if not record]

    def name_of(self, number: int) -> str:
        """Return what a channel is called.

        Args:
            number: The channel, counted from 0.

        Returns:
            Its entry in ``names``, or else its number.
        """
        return self.names[number] if self.names else str(number)

    def has_values(self, number: int) -> bool:
        """Say whether a channel's circuit is more than a placeholder.

        Args:
            number: The channel, counted from 0.

        Returns:
            False if its calibration failed and it had no nominal values to keep.
        """
        encoder = self.channels[number]
        return number not in self.failures or encoder != placeholder(encoder.kind)

    @cached_property
    def clock_scale(self) -> Fraction:
        """True seconds in one second of the board's timer."""
        return 1 / (1 + Fraction(self.clock_ppm) / 1_000_000)

    def of_channel(self, number: int) -> Profile:
        """The profile of one channel alone.

        Args:
            number: The channel, counted from 0.

        Returns:
            A profile with that channel, and no mixing.

        Raises:
            InputError: There is no such channel.
        """
        part = self.of_channels([number])
        (record,) = part.channel_calibrations or (self.calibration,)
        return replace(part, mixing=None, calibration=record, channel_calibrations=())

    def of_channels(self, numbers: Sequence[int]) -> Profile:
        """The profile of some channels.

        Args:
            numbers: The channels, counted from 0, in the order that they are to have.

        Returns:
            A profile with those channels, and their rows of the mixing.

        Raises:
            InputError: There is no such channel.
        """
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
        """The same values, with no claim to a calibration or to its error.

        Returns:
            A profile whose values can be changed without leaving a stale error behind.
        """
        # A channel that failed must not pass for a working one.
        marks = tuple(own if "failed" in own else {} for own in self.channel_calibrations)
        return replace(
            self,
            uncertainties=(),
            calibration=self.calibration if "failed" in self.calibration else {},
            covariances=(),
            channel_calibrations=marks if any(marks) else (),
        )

    def require_bandwidth(self, bandwidth: float | None = None) -> float:
        """The bandwidth to work with.

        Args:
            bandwidth: In Hz, to use in place of the profile's.

        Returns:
            ``bandwidth`` if it is given, and otherwise the profile's.

        Raises:
            InputError: There is neither, or it is not above zero.
        """
        chosen = self.bandwidth if bandwidth is None else bandwidth
        if chosen is None:
            raise InputError("The profile has no bandwidth. Add one in Hz, or give --bandwidth.")
        return require_positive("bandwidth", chosen)

    def _check_mixing(self, rows: tuple[tuple[float, ...], ...]) -> None:
        if len(rows) != len(self.channels) or len(set(map(len, rows))) != 1:
            raise InputError(
                f"mixing has rows of {[len(row) for row in rows]} entries for "
                f"{len(self.channels)} channels. Give a row a channel and a column a source."
            )
        if not (np.isfinite(rows).all() and np.any(rows)):
            raise InputError("mixing is all zero or not finite. Give each source's gains.")
        if len({encoder.cumulative for encoder in self.channels}) > 1:
            raise InputError(
                "Channels that count levels or steps cannot be decoded together with others. "
                "Remove mixing, or use one family."
            )


def placeholder(kind: str) -> Encoder:
    """Return what holds the place of a channel with no values. It is never saved or decoded."""
    return KINDS[kind].from_interval(1.0)


def require_profile(profile: object) -> Profile:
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
    keys, levels = encoder.parameters, np.arange(-_SHOWN_LEVELS, _SHOWN_LEVELS + 1.0)
    return keys.get("first_level", 0.0) + (encoder.level_step or 1.0) * levels, levels


class _Channel(NamedTuple):
    encoder: Encoder
    uncertainty: dict[str, float]
    covariance: Covariance | None
    calibration: dict[str, Any]
    name: str


def _channel(table: dict[str, Any], shared: Iterable[str]) -> _Channel:
    if "kind" not in table:
        refuse_unknown(table, [*all_keys(), *shared, *_CHANNEL_TABLES, "channel"])
        raise InputError(f'There is no kind. Add a line such as kind = "iaf" ({", ".join(KINDS)}).')
    kind = str(table["kind"]).strip().lower()
    if kind not in KINDS:
        raise InputError(f"The kind {table['kind']!r} is unknown. {suggestion(kind, KINDS)}")
    schema = KINDS[kind].schema()
    refuse_unknown(table, [*schema, *shared, *_CHANNEL_TABLES], f" for kind {kind!r}")
    record = as_table("calibration", table.get("calibration", {}))
    called = str(table.get("name", ""))
    if "failed" in record and not table.keys() & schema.keys():
        return _Channel(placeholder(kind), {}, None, record, called)
    values: dict[str, Any] = {}
    for name, key in schema.items():
        if name in table and key.choices:
            values[name] = str(table[name]).strip().lower()
        elif name in table:
            read = as_flag if isinstance(key.default, bool) else as_number
            values[name] = (as_numbers if key.default == () else read)(name, table[name])
        elif key.required:
            raise InputError(f"Kind {kind!r} needs {name}. Add it, in {key.unit}.")
    return _Channel(
        KINDS[kind](**values),
        _uncertainty(table, [*schema, "clock_ppm"]),
        Covariance.from_dict(table["covariance"]) if "covariance" in table else None,
        record,
        called,
    )


def _uncertainty(table: dict[str, Any], known: list[str]) -> dict[str, float]:
    entries = as_table("uncertainty", table.get("uncertainty", {}))
    refuse_unknown(entries, known, " in [uncertainty]")
    return {key: as_number(key, value) for key, value in entries.items()}


def _matrix(rows: Any) -> tuple[tuple[float, ...], ...]:
    lists = (list, tuple, np.ndarray)
    if not isinstance(rows, lists) or not all(isinstance(row, lists) for row in rows):
        raise InputError("mixing is not a list of rows. Write it like [[1, 0], [0.5, 0.5]].")
    return tuple(tuple(as_number("mixing", entry) for entry in row) for row in rows)
