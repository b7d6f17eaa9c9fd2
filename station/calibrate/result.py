"""From a fit to a finished calibration: the new profile, and its table of before and after."""

from __future__ import annotations

import math
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from calibration import Fit
from calibration.result import Residuals, Term
from firmware_interface.model import Encoder, Events, Profile, as_records
from firmware_interface.model.sampler import Train, channel_events
from firmware_interface.model.units import with_unit
from firmware_interface.support import display
from firmware_interface.support.errors import InputError
from firmware_interface.support.storage import StrPath
from station.calibrate.comparison import Comparison
from station.calibrate.failure import require_success

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_HEADINGS = ("Parameter", "Before", "After", "Uncertainty")
_COLUMNS = {"name": str, "unit": str, "before": float, "after": float, "uncertainty": float}
_ONE_TONE = 0.99  # of an input's power; other tones that are 20 dB down settle little
_LOBE = 3  # points to each side of a line, in a spectrum with a Hann window
_PAUSE = 20.0  # times the usual interval


@dataclass(frozen=True)
class Origin:
    """Where the data came from, as the calibrated profile is to remember it.

    Attributes:
        board: The label of the board's identity. Using the profile on another board then warns.
        simulated: Whether the data were simulated.
        source: The file or folder that holds the measurements.
        names: What that file calls each channel of the events, such as its address.

    Example:
        >>> import station
        >>> nominal = station.Profile.from_dict({"kind": "iaf", "threshold": 1e-4, "bias": 2})
        >>> origin = station.Origin(board="chip 7", source="notebook, page 12")
        >>> rates = [10e3, 20e3, 30e3]
        >>> result = station.calibrate_from_table([-1, 0, 1], rates, nominal, origin=origin)
        >>> result.profile.calibration["board"]
        'chip 7'
    """

    board: str = ""
    simulated: bool = False
    source: str = ""
    names: tuple[str, ...] = ()


@dataclass(frozen=True)
class Parameter:
    """One key of the profile, before and after.

    Attributes:
        name: The key.
        unit: Its SI unit; empty for a flag.
        before: The nominal value; None if the nominal profile left it out.
        after: The calibrated value.
        uncertainty: One standard deviation; None if the key was not fitted.
        undetermined: Whether the data say too little about it, so that it keeps its nominal value.
    """

    name: str
    unit: str
    before: float | bool | None
    after: float | bool | None
    uncertainty: float | None
    undetermined: bool = False

    @property
    def cells(self) -> tuple[str, str, str, str]:
        """A table's row. The new value has no more digits than its uncertainty supports."""
        before = self._text(self.before, 6)
        if self.undetermined:
            return self.name, before, "-" if self.before is None else before, "not determined"
        if self.uncertainty is None or self.after is None:
            fixed = self.before == self.after and not isinstance(self.after, bool)
            return self.name, before, self._text(self.after, 6), "not fitted" if fixed else ""
        place = math.floor(math.log10(self.uncertainty)) - 1
        after = round(self.after, -place)
        digits = min(math.floor(math.log10(abs(after))) - place + 1, 9) if after else 1
        return self.name, before, self._text(after, digits), f"± {self._text(self.uncertainty, 2)}"

    def _text(self, value: float | bool | None, digits: int) -> str:
        if value is None or isinstance(value, bool):
            return "-" if value is None else str(value).lower()
        return with_unit(value, self.unit, digits)


def titled(subject: str, profile: Profile) -> str:
    """Return a result's title: its subject, and where the data came from."""
    record = profile.calibration
    if "board" in record:
        subject += f" of {record['board']}"
    elif "source" in record:
        subject += f" from {record['source']}"
    return f"{subject}, simulated data" if record.get("simulated") else subject


class Saved(ABC):
    """How the result for one channel and that for a chip show and save themselves."""

    profile: Profile

    if TYPE_CHECKING:

        @property
        def notes(self) -> tuple[str, ...]: ...
        @property
        def warnings(self) -> tuple[str, ...]: ...

    @property
    @abstractmethod
    def title(self) -> str:
        """What was calibrated, and how."""

    @property
    @abstractmethod
    def rows(self) -> Sequence[tuple[str, ...]]:
        """The table that is printed, as text and with its headings."""

    @abstractmethod
    def _table(self) -> dict[str, list[Any]]:
        """Return the columns of the table that is saved, with None for an empty cell."""

    @abstractmethod
    def _write_report(self, path: StrPath) -> None:
        """Draw the page."""

    @property
    def method(self) -> str:
        """``input``, ``generator``, ``board``, ``dc`` or ``blind``."""
        return str(self.profile.calibration["method"])

    @property
    def simulated(self) -> bool:
        """Whether the data were simulated."""
        return bool(self.profile.calibration.get("simulated"))

    def to_pandas(self) -> DataFrame:
        """The table that `save` writes.

        Returns:
            For one channel, a row for each key, with the columns ``name``, ``unit``, ``before``,
            ``after`` and ``uncertainty``. For a chip, a row for each channel.

        Raises:
            StationError: pandas is not installed.
        """
        return display.require_pandas().DataFrame(np.asarray(self))

    def save(self, path: StrPath) -> None:
        """Write the profile (.toml), the table (.csv) or the report (.png, .pdf or .svg).

        Args:
            path: The file. Its ending picks which.

        Raises:
            InputError: The ending is unknown, or the file cannot be written.
        """
        from firmware_interface.support.writing.rows import suffix_of, write_table
        from station.files.output.figures import FORMATS

        suffix = suffix_of(path, [".toml", ".csv", *FORMATS])
        if suffix == ".toml":
            self.profile.save(path)
        elif suffix == ".csv":
            write_table(path, self._table(), simulated=self.simulated)
        else:
            self._write_report(path)

    def _repr_html_(self) -> str:
        warnings = [f"Warning: {text}" for text in self.warnings]
        return display.html_table(self.title, self.rows, [*warnings, *self.notes])

    def _as_text(self, notes: Sequence[str]) -> str:
        rows = self.rows
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([self.title, "", *lines, "", *(textwrap.fill(n, 100) for n in notes)])


@dataclass(frozen=True, eq=False)
class Calibration(Saved):
    """One channel's result. ``str()`` of it is the table of before and after, with the notes.

    Attributes:
        profile: The nominal profile with the channel's new values, their uncertainties, and the
            date, method and board.
        nominal: The profile that the fit started from.
        channel: The number of the channel that was calibrated.
        notes: What the fit did, and what it left alone.
        warnings: Why the values may be wrong. They were also issued as `StationWarning`.
        residuals: What the model leaves unexplained.
        comparison: A reconstruction with either profile, where one can be made.
        terms: What was found beyond the textbook's circuit, with ``text`` and ``worth_db``.
        guessed: Whether there was no nominal profile, so that ``nominal`` is only a first guess.
        undetermined: The keys that the data say too little about.
        expected_snr: In dB, for tones over the whole band and the circuit's whole range; None if
            the routine cannot tell. It is far below ``snr_after`` when the stimulus was poor.
        status: ``ok``, or ``poor`` for a channel that is far worse than the others of its chip.
        shift: The seconds that ``find_shift`` added to the input's times.

    Example:
        >>> import station
        >>> with station.connect("sim://iaf?clock=virtual&mismatch=0.1") as board:
        ...     run = board.acquire(seconds=0.02)
        >>> result = station.calibrate_from_input(run.events, run.profile, run.reference)
        >>> [parameter.name for parameter in result.parameters]
        ['threshold', 'bias', 'leak', 'refractory']
        >>> result.snr_before < 30 < 80 < result.snr_after
        True
        >>> result.profile.save("board.toml")
    """

    profile: Profile
    nominal: Profile
    channel: int
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    residuals: Residuals
    comparison: Comparison | None
    terms: tuple[Term, ...] = ()
    guessed: bool = False
    undetermined: tuple[str, ...] = ()
    expected_snr: float | None = None
    status: str = "ok"
    shift: float = 0.0

    @property
    def name(self) -> str:
        """What the chip or its file calls the channel."""
        return self.profile.name_of(self.channel)

    @property
    def channels(self) -> tuple[Calibration]:
        """This result alone, as a `ChipCalibration` has one for each channel."""
        return (self,)

    @property
    def snr_before(self) -> float | None:
        """With the nominal profile, in dB against the known input; None if there is none."""
        return self.comparison.snr_before if self.comparison else None

    @property
    def snr_after(self) -> float | None:
        """The same with the calibrated profile."""
        return self.comparison.snr_after if self.comparison else None

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """Each key of the channel, and the clock's error if there is one."""
        before, after = (
            {**own.channels[self.channel].parameters, "clock_ppm": own.clock_ppm}
            for own in (self.nominal, self.profile)
        )
        before = {} if self.guessed else before
        known = self.profile.uncertainties[self.channel] if self.profile.uncertainties else {}
        record = self.profile.of_channel(self.channel).calibration
        fitted = {key: known[key] for key in record.get("fitted", ())}
        if not (after["clock_ppm"] or "clock_ppm" in fitted):
            del after["clock_ppm"]
        units = {
            name: key.unit for name, key in self.profile.channels[self.channel].schema().items()
        }
        return tuple(
            Parameter(
                key,
                units.get(key, "ppm"),
                before.get(key),
                value,
                fitted.get(key),
                key in self.undetermined,
            )
            for key, value in after.items()
        )

    @property
    def title(self) -> str:
        """What was calibrated, and how."""
        subject = f"{self.profile.channels[self.channel].kind} calibration ({self.method})"
        if len(self.profile.channels) > 1:
            subject += f" of channel {self.name}"
        return titled(subject, self.profile)

    @property
    def rows(self) -> list[tuple[str, str, str, str]]:
        """The table as text, with its headings."""
        rows = [_HEADINGS, *(parameter.cells for parameter in self.parameters)]
        if self.snr_before is not None:
            before = "-" if self.guessed else f"{self.snr_before:.1f} dB"
            bound = "or more" if self.comparison and self.comparison.limited_by_input else ""
            rows.append(("SNR", before, f"{self.snr_after:.1f} dB", bound))
        return rows

    def __repr__(self) -> str:
        snr = "" if self.snr_after is None else f"SNR {self.snr_after:.1f} dB"
        warnings = display.counted(len(self.warnings), "warning") if self.warnings else ""
        return display.one_line(self, [textwrap.shorten(self.title, 100), snr, warnings])

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        """The `parameters` as records, with NaN for a value that there is not."""
        table: dict[str, Any] = {
            name: np.array([getattr(row, name) for row in self.parameters], kind)
            for name, kind in _COLUMNS.items()
        }
        return np.array(as_records(table), dtype, copy=copy)

    def _table(self) -> dict[str, list[Any]]:
        return {name: [getattr(row, name) for row in self.parameters] for name in _COLUMNS}

    def _write_report(self, path: StrPath) -> None:
        from station.calibrate.report import write_report

        write_report(self, path)

    def plot(self, axes: Axes | None = None) -> Axes:
        """Draw the measured rates against the input, with the curves of before and after.

        Args:
            axes: Matplotlib's; those of a new figure if left out.

        Returns:
            The axes.
        """
        from firmware_interface.support import plots
        from station.calibrate.report import draw_rates

        draw_rates(axes := plots.given_or_new(axes), self)
        return axes

    def __str__(self) -> str:
        notes = list(self.notes)
        if self.comparison and self.snr_before is not None:
            note = f"The SNR is that of a reconstruction {self.comparison.subject}."
            limited = " The input's own noise limits it, so the board's is higher."
            notes.insert(0, note + limited * self.comparison.limited_by_input)
        return self._as_text(notes)


def conclude(
    nominal: Profile | None, fit: Fit, method: str, origin: Origin, comparison: Comparison | None
) -> Calibration:
    """Return the result for one channel, whose profile has only that one, as ``nominal`` does."""
    require_success(fit, method, comparison)
    start = nominal or Profile((_first_guess(fit),), fit.bandwidth)
    earlier, warnings = start.calibration, fit.warnings
    known_before = start.uncertainties[0] if start.uncertainties else {}
    if origin.board and earlier.get("board", origin.board) != origin.board:
        known_before = {}
        warnings += (
            f"The nominal profile was calibrated on {earlier['board']}, but these data are "
            f"from {origin.board}. Check the values that were not fitted.",
        )
    keys = {*fit.encoder.parameters, "clock_ppm"}
    rounded = {key: float(f"{value:.3g}") for key, value in fit.uncertainty.items()}
    rounded = {key: u for key, u in rounded.items() if key in keys and 0 < u < math.inf}
    # What this fit left alone is as well known as it was.
    uncertainty = {key: u for key, u in known_before.items() if key in keys} | rounded
    record = _record(fit, method, origin, earlier) | {"fitted": list(rounded)}
    covariance = fit.covariance
    if covariance is None and fit.encoder == start.encoder and start.covariances:
        covariance = start.covariances[0]
    profile = Profile(
        (fit.encoder,),
        start.bandwidth or fit.bandwidth,
        clock_ppm=fit.clock_ppm,
        uncertainties=(uncertainty,) if uncertainty else (),
        calibration=record,
        covariances=(covariance,) if covariance else (),
    )
    _require_usable(profile, fit)
    return Calibration(
        profile,
        start,
        0,
        fit.notes,
        warnings,
        fit.residuals,
        comparison,
        fit.terms,
        guessed=nominal is None,
        undetermined=fit.undetermined,
        expected_snr=fit.expected_snr,
        shift=fit.shift,
    )


def _first_guess(fit: Fit) -> Encoder:
    rates = fit.residuals.rate
    return type(fit.encoder).from_interval(1 / float(np.median(rates[rates > 0])))


def _record(fit: Fit, method: str, origin: Origin, earlier: Mapping[str, Any]) -> dict[str, Any]:
    """Return what the profile is to remember of a fit."""
    low, high = fit.input_range or (0.0, 0.0)
    places = 3 - math.floor(math.log10(high - low)) if low < high else 9
    record: dict[str, Any] = {
        "date": datetime.now(UTC).isoformat(timespec="seconds"),
        "method": method,
        "board": origin.board or earlier.get("board"),
        "simulated": origin.simulated or earlier.get("simulated"),
        "source": origin.source,
        "warnings": list(fit.warnings),
        "input_range": [round(volts, places) for volts in fit.input_range or ()],
        "terms": [term.text_with_worth for term in fit.terms],
        "undetermined": list(fit.undetermined),
        "one_tone": method == "input" and _is_one_tone(fit.residuals),
    }
    return {key: value for key, value in record.items() if value}


def _is_one_tone(residuals: Residuals) -> bool:
    """Tell whether a single line holds nearly all the power of the input that was fitted."""
    time, volts = residuals.time[residuals.used], residuals.input[residuals.used]
    # A pause in the record would spread the line, so only the longest run without one counts.
    steps = np.diff(time)
    pauses = np.flatnonzero(np.abs(steps) > _PAUSE * np.median(steps)) + 1
    run = max(np.split(np.arange(len(time)), pauses), key=len)
    even = np.interp(np.linspace(time[run[0]], time[run[-1]], len(run)), time[run], volts[run])
    power = np.abs(np.fft.rfft((even - even.mean()) * np.hanning(len(even)))) ** 2
    peak = int(power.argmax())
    return bool(power[max(peak - _LOBE, 0) : peak + _LOBE + 1].sum() > _ONE_TONE * power.sum())


def _require_usable(profile: Profile, fit: Fit) -> None:
    """Refuse a profile that could not be read back, or that leaves its own events no sample."""
    Profile.from_toml(profile.to_toml())
    rates = fit.residuals.rate[fit.residuals.rate > 0]
    time = np.arange(8) / float(np.median(rates))
    events = Events.from_times(time, 1 if fit.encoder.needs_polarity else None)
    if not len(Train.of(channel_events(events, fit.encoder), fit.encoder).samples()[0]):
        raise InputError(
            "The fit ends with a rest time or delay that is longer than the intervals, so the "
            "profile could decode nothing. Check the nominal values, or leave the profile out."
        )
