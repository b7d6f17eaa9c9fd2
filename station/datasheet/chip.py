"""The figures of a whole chip under one condition: each channel's, and the one that is quoted."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from firmware_interface.model import Profile
from firmware_interface.support.errors import InputError
from station import metrics
from station.datasheet.catalogue import CORRECTED, ENTRIES, RAW, VERSIONS, Rating, Ratings
from station.datasheet.channel_sweeps import ChannelSweeps
from station.datasheet.ratings import rate_channel
from station.plans.conditions import Condition
from station.plans.decoding import resolution_in_ticks
from station.plans.folder import Folder
from station.plans.measuring import periodic_events
from station.plans.plan import is_simulated
from station.plans.rows import Row, RunTable, channels_of, corrections_of
from station.recording import Recording

# If they were not measured, figures.json has null for these figures, and leaves out any other.
_ALWAYS_IN_JSON = ("peak_sinad_db", "dynamic_range_db", "thd_db")


@dataclass(frozen=True)
class Scatter:
    """How one figure differs among channels or chips. The fields' names are keys in the JSON files.

    Attributes:
        count: How many of them have the figure.
        deviation: The sample standard deviation.
    """

    count: int
    mean: float
    deviation: float
    least: float
    most: float

    @classmethod
    def of(cls, values: Sequence[float]) -> "Scatter | None":
        """Return the scatter of the finite values, or None if there are fewer than two."""
        known = np.array(values)[np.isfinite(values)]
        if len(known) < 2:
            return None
        return cls(
            count=len(known),
            mean=float(known.mean()),
            deviation=float(known.std(ddof=1)),
            least=float(known.min()),
            most=float(known.max()),
        )


class ChipFigures:
    """A finished run's rows under one condition, and the figures that they give.

    Attributes:
        sweeps, ratings: By version (raw or corrected), and then by channel.
        allan: The Allan deviation of each channel that fires at a constant input.
    """

    def __init__(self, run: RunTable, rows: Sequence[Row], is_generator_ideal: bool) -> None:
        self.run = run
        self.rows = tuple(rows)
        self._recordings: dict[str, Recording | None] = {}
        by_channel: dict[int, list[Row]] = {channel: [] for channel in channels_of(rows)}
        for row in rows:
            by_channel[row.channel].append(row)
        self.sweeps = {
            version: {
                channel: ChannelSweeps(
                    tuple(channel_rows), version, run.bandwidth, is_generator_ideal
                )
                for channel, channel_rows in by_channel.items()
            }
            for version in VERSIONS
        }
        self.allan = self._allan_deviations()
        self.ratings: dict[str, dict[int, Ratings]] = {
            version: {
                channel: rate_channel(sweeps, self.allan.get(channel))
                for channel, sweeps in self.sweeps[version].items()
            }
            for version in VERSIONS
        }

    @property
    def condition(self) -> Condition:
        return self.rows[0].conditions

    @property
    def channels(self) -> list[int]:
        return list(self.ratings[RAW])

    @property
    def corrected_for(self) -> str:
        return corrections_of(self.rows)

    @property
    def versions(self) -> tuple[str, ...]:
        """The versions to show. If nothing is corrected, that is only the raw one."""
        return VERSIONS if self.corrected_for else (RAW,)

    @cached_property
    def typical_channel(self) -> int:
        """The channel with the median peak SINAD, whose curves are plotted."""
        for version in (RAW, CORRECTED):
            for key in ("peak_sinad_db", "sinad_db"):
                if (channel := self._median_channel(version, key)) is not None:
                    return channel
        return self.channels[0]

    @property
    def full_scale(self) -> Row | None:
        """The row of the typical channel's largest tone."""
        return self.sweeps[RAW][self.typical_channel].full_scale

    def quoted(self, version: str, key: str) -> Rating:
        """Return the rating to quote for a figure, which is that of the median channel."""
        channel = self._median_channel(version, key)
        return self.ratings[version][self.typical_channel if channel is None else channel][key]

    def scatter(self, version: str, key: str) -> Scatter | None:
        """Return how a figure differs among the channels."""
        return Scatter.of([ratings[key].value for ratings in self.ratings[version].values()])

    def not_measured(self) -> dict[str, str]:
        """Return the reason for each figure that neither version has, by the figure's key."""
        return {
            entry.key: " ".join(self.quoted(CORRECTED, entry.key).notes)
            for entry in ENTRIES
            if not any(self.quoted(version, entry.key).is_measured for version in VERSIONS)
        }

    def recording(self, row: Row) -> Recording | None:
        """Return a row's recording, or None if it is no longer in the run's folder."""
        if row.recording not in self._recordings:
            self._recordings[row.recording] = None
            with suppress(InputError):
                self._recordings[row.recording] = Recording(self.run.folder / row.recording)
        return self._recordings[row.recording]

    @property
    def profile(self) -> Profile | None:
        """The profile with which the rows were measured; None if the recording is gone."""
        recording = self.recording(self.rows[0])
        return recording.profile if recording else None

    def to_json(self) -> dict[str, Any]:
        """Return the figures as figures.json has them."""
        keys: dict[str, Any] = {}
        for version in VERSIONS:
            quoted = {entry.key: self.quoted(version, entry.key) for entry in ENTRIES}
            keys[version] = dict.fromkeys(_ALWAYS_IN_JSON) | _measured_values(quoted)
        keys["qualifications"] = {
            version: {key: self._qualifications(version, key) for key in keys[version]}
            for version in VERSIONS
        }
        keys["not_measured"] = self.not_measured()
        if len(self.channels) > 1:
            keys["channels"] = {
                str(channel): {
                    version: _measured_values(self.ratings[version][channel])
                    for version in VERSIONS
                }
                for channel in self.channels
            }
        return keys

    def _qualifications(self, version: str, key: str) -> dict[str, Any]:
        rating, scatter = self.quoted(version, key), self.scatter(version, key)
        return {
            "conditions": rating.conditions,
            "bound": rating.bound or None,
            "standard_error": rating.error if math.isfinite(rating.error) else None,
            "limited_by": list(rating.causes),
            "notes": list(rating.notes),
            "channels": scatter and asdict(scatter),
        }

    def _median_channel(self, version: str, key: str) -> int | None:
        ratings = self.ratings[version]
        measured = (channel for channel in ratings if ratings[channel][key].is_measured)
        ranked = sorted(measured, key=lambda channel: ratings[channel][key].value)
        return ranked[(len(ranked) - 1) // 2] if ranked else None

    def _allan_deviations(self) -> dict[int, metrics.AllanDeviation]:
        """Measure each channel's Allan deviation in the recording of the idle point."""
        channels = channels_of(self.rows)
        idle = self.sweeps[RAW][channels[0]].idle
        recording = idle and self.recording(idle)
        if not (recording and recording.profile) or recording.profile.mixing:
            return {}
        events = recording.between().events
        deviations = {}
        for channel in channels:
            with suppress(InputError):  # the channel is silent
                periodic = periodic_events(
                    events.of_channel(channel), recording.profile.of_channel(channel)
                )
                allan = metrics.allan_deviation(periodic)
                floor = resolution_in_ticks(recording) * allan.timer_floor
                deviations[channel] = replace(allan, timer_floor=floor)
        return deviations


def figures_of_run(path: Path) -> list[ChipFigures]:
    """Return the figures of the finished run in a folder, under each of its conditions."""
    folder = Folder(path)
    run, state = folder.results(), folder.state()
    is_ideal = bool(state and is_simulated(state.setup["generator"]))
    by_condition: dict[tuple[float, ...], list[Row]] = {}
    for row in run.rows:
        by_condition.setdefault(tuple(row.conditions.values()), []).append(row)
    return [ChipFigures(run, rows, is_ideal) for rows in by_condition.values()]


def _measured_values(ratings: Ratings) -> dict[str, float]:
    """Return the values that were measured, in the table's order."""
    keys = (entry.key for entry in ENTRIES)
    return {key: float(ratings[key].value) for key in keys if ratings[key].is_measured}
