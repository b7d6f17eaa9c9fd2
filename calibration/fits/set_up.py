"""How a circuit was measured against a known input, and where its fit can start."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from calibration.solver.parameters import LINEAR, Unknown, Values, keys_in
from calibration.solver.problem import Measurement, Problem
from firmware_interface.model.encoders import terms

_SEARCHED_INTERVALS, _BLOCK = 4000, 250  # that the search for terms takes, in runs of so many


@dataclass(frozen=True)
class SetUp:
    """How a circuit was measured.

    Attributes:
        band: The highest frequency that the profile is for, in Hz.
        origin: The intervals' zero, in seconds from switching on.
        unknowns: Those that are no keys of the circuit. `Problem` lists them.
        held: Those of them that stay as expected, and only add their doubt.
        barred: Terms that these measurements cannot show.
        lag: By about how many seconds the events follow the input.
        corner: That of a coupling capacitor to start from, if the DC is known not to arrive.
        shared_keys: The keys of the terms that the chip's channels have in common; None for a
            channel that is fitted alone.
        centre: The volts about which the chip's other channels expand their terms.
    """

    measurements: Sequence[Measurement]
    band: float
    origin: float = 0.0
    unknowns: Mapping[str, Unknown] = field(default_factory=dict)
    held: Collection[str] = ()
    barred: Collection[str] = ()
    lag: float = 0.0
    corner: float = 0.0
    shared_keys: tuple[str, ...] | None = None
    centre: float = 0.0

    @property
    def expected(self) -> Values:
        """The values that the unknowns are expected to have."""
        return {name: unknown.expected for name, unknown in self.unknowns.items()}

    @property
    def shifts(self) -> list[str]:
        """The unknowns that stand for a clock which the board does not share."""
        names = dict.fromkeys(each.shift for each in self.measurements)
        return [name for name in names if name and name not in self.held]

    @property
    def shares_a_clock(self) -> bool:
        """Whether the input's place in time is known, so that a delay can be seen."""
        return terms.LATENCY not in self.barred


def thinned(set_up: SetUp) -> SetUp:
    """Return runs of intervals from all over the measurements, few enough for a quick search."""
    every = sum(len(each.intervals) for each in set_up.measurements) / _SEARCHED_INTERVALS
    if every < 1.5:
        return set_up
    fewer = []
    for each in set_up.measurements:
        block = min(_BLOCK, max(len(each.intervals) / every, 8))
        kept = np.arange(len(each.intervals)) % (block * every) < block
        fewer.append(replace(each, intervals=each.intervals[kept]))
    return replace(set_up, measurements=fewer)


def with_linear_keys_solved(problem: Problem, values: Values) -> Values:
    """Return the values with thresholds and levels that suit the input, faulty events aside."""
    encoder = problem.encoder
    keys = keys_in(encoder, *LINEAR)
    for _ in range(2):  # the nominal unit may be so far off that one solution has few digits
        equations = problem.equations(values)
        columns = np.column_stack([equations.by_key(key) for key in keys])
        sizes = np.linalg.norm(columns, axis=0) + 1e-300
        # A missed event doubles an interval, and would pull hardest of all.
        usual = problem.rows.length < 1.6 * np.quantile(problem.rows.length, 0.9)
        weights = usual * 1.0
        for _ in range(5):
            rows = columns / sizes * weights[:, None]
            step = np.linalg.lstsq(rows, -equations.error * weights, rcond=1e-9)[0] / sizes
            size = np.abs(equations.error + columns @ step)
            bend = float(np.quantile(size, 0.7)) + 1e-300
            weights = usual * bend / np.maximum(size, bend)
        solved = {
            key: values[key] + change for key, change in zip(keys, step.tolist(), strict=True)
        }
        wrong = [
            key for key in keys if encoder.schema()[key].sign == "positive" and solved[key] <= 0
        ]
        values = values | solved | {key: -solved[key] / 10 or values[key] for key in wrong}
    return values
