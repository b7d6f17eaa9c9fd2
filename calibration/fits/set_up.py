"""How a circuit was measured against a known input."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from calibration.solver.parameters import Unknown, Values
from calibration.solver.problem import Measurement
from firmware_interface.model.encoders import terms

MAX_CLOCK_ERROR = 0.03  # the share by which a board's timer may be off, and still be found
SHIFT = "shift"  # the name of the unknown for a shift in time that all measurements have in common

_SEARCHED_INTERVALS = 4000  # about so many are enough to choose the terms
_SEARCHED_RUN = 250  # intervals in a row, of those


@dataclass(frozen=True)
class SetUp:
    """How a circuit was measured.

    Attributes:
        bandwidth: The highest frequency that the profile is for, in Hz.
        origin: The intervals' time zero, in seconds from switching on.
        unknowns: The priors of the unknowns that are not keys of the circuit. The module
            `calibration.solver.problem` lists them.
        held: Those of ``unknowns`` that keep their expected value. Their priors still count in the
            uncertainties.
        barred_terms: The terms that these measurements cannot show.
        lag: By about how many seconds the events follow the input.
        corner: If DC is known not to reach the circuit, a first guess of the coupling capacitor's
            corner in Hz. Otherwise zero.
        shared_keys: The keys of the terms that the chip's channels have in common; None for a
            channel that is fitted alone.
        centre: The volts about which the chip's other channels expand their terms.
    """

    measurements: Sequence[Measurement]
    bandwidth: float
    origin: float = 0.0
    unknowns: Mapping[str, Unknown] = field(default_factory=dict)
    held: Collection[str] = ()
    barred_terms: Collection[str] = ()
    lag: float = 0.0
    corner: float = 0.0
    shared_keys: tuple[str, ...] | None = None
    centre: float = 0.0

    @property
    def expected(self) -> Values:
        """The value that each of the set-up's unknowns is expected to have."""
        return {name: unknown.expected for name, unknown in self.unknowns.items()}

    @property
    def free_shifts(self) -> list[str]:
        """The names of the shifts in time that are fitted, since no clock is shared."""
        names = dict.fromkeys(measurement.shift for measurement in self.measurements)
        return [name for name in names if name and name not in self.held]

    @property
    def shares_a_clock(self) -> bool:
        """Whether the input's place in time is known, so that a delay can be seen."""
        return terms.LATENCY not in self.barred_terms

    @property
    def interval_count(self) -> int:
        """How many intervals the measurements have in all."""
        return sum(len(measurement.intervals) for measurement in self.measurements)

    def with_shift(self, prior: Unknown) -> SetUp:
        """Return the set-up with one unknown, `SHIFT`, that moves every input in time."""
        measurements = [replace(measurement, shift=SHIFT) for measurement in self.measurements]
        return replace(self, measurements=measurements, unknowns={**self.unknowns, SHIFT: prior})

    def thinned(self) -> SetUp:
        """Return runs of intervals from all over the measurements, few enough for a search."""
        ratio = self.interval_count / _SEARCHED_INTERVALS
        if ratio < 1.5:
            return self
        measurements = []
        for measurement in self.measurements:
            intervals = measurement.intervals
            run = min(_SEARCHED_RUN, max(len(intervals) / ratio, 8))
            kept = np.arange(len(intervals)) % (run * ratio) < run
            measurements.append(replace(measurement, intervals=intervals[kept]))
        return replace(self, measurements=measurements)


def known_clock(clock_ppm: float) -> Unknown:
    """Return the prior of a ``clock_ppm`` that is taken to be exact."""
    return Unknown(clock_ppm, width=1e-9, scale=1e6)


def unknown_clock(clock_ppm: float) -> Unknown:
    """Return the prior of a ``clock_ppm`` that is to be fitted."""
    return Unknown(clock_ppm, width=MAX_CLOCK_ERROR * 1e6, scale=1e6)
