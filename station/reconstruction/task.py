"""What a decoder is asked for, and its two grids: cells and output samples."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from firmware_interface.model import Floats, Profile
from firmware_interface.support.caching import cached_property
from firmware_interface.support.errors import InputError
from station.reconstruction import coupling
from station.reconstruction.engine.basis import CELLS_PER_PERIOD
from station.reconstruction.engine.front_ends import FrontEnd
from station.reconstruction.methods import Settings
from station.reconstruction.mixing import Group, groups_of, unheard

BANDLIMITED, SMOOTH, BAND_PASS = "bandlimited", "smooth", "band-pass"  # the signal models

# Samples a Nyquist period of the band in which a count of edges or levels is checked, if the model
# has no such band. It leaves enough of them spare, and the checks also try two and four times it.
CHECKED_DENSITY = 3.0
_LEAST_CHECKED_DENSITY = 1.4  # at which such a check can still see a fault
FADE = 8  # cells to each side of their border, over which two jobs are cross-faded


@dataclass(frozen=True)
class Tiling:
    """How the time axis is divided, in cells."""

    tile: int  # a job is a whole number of these
    context: int  # how far beyond its tiles a job needs the samples
    reach: int = 0  # of the low-pass for dense samples; the further, the sharper it is


# The output lags by at most tile + context + FADE: 438, 246 and 108 Nyquist periods.
PRECISE = Tiling(tile=160, context=416, reach=384)
MODELLED = Tiling(tile=160, context=160)  # the other models need no low-pass after them
SHORT_DELAY = Tiling(tile=96, context=40)
# An iterate of POCS has a sinc's slow tails, and needs more context than the limit.
SHORT_ITERATES = Tiling(tile=32, context=112)


@dataclass(frozen=True, eq=False)
class Task:
    """Cell ``j`` lies at ``j / cell_rate`` seconds, and output sample ``m`` at ``m / rate``.

    Attributes:
        bandwidth: The band's width. For the smooth model it is half the usual rate of samples,
            and sets only the tiling.
        short_delay: Whether to look less far to each side.
        initial: A first estimate, from seconds to a column for each source.
        points: Whether some samples are points.
        profile: The board, if the record is one of events.
        noise: The least density of the samples' noise, in volts squared times seconds.
        sigma: Whether to work out the error bars.
        span: The seconds that the output is to cover, if not all.
        bounds: Whether to add the bounds of ``S`` to the diagnosis.
        first_edge: ``rising`` or ``falling``, if the user has stated that of an ASDM's bare list.
        model: What kind of signal is sought.
        band: The band-pass model's lowest and highest frequency.
        chosen: Whether the events, and not the caller, have chosen the model.
    """

    mixing: Floats
    bandwidth: float
    rate: float
    method: Settings
    short_delay: bool = False
    initial: Callable[[Floats], Floats] | None = None
    points: bool = False
    profile: Profile | None = None
    noise: float = 0.0
    sigma: bool = False
    span: tuple[float, float] | None = None
    bounds: bool = False
    first_edge: str | None = None
    model: str = BANDLIMITED
    band: tuple[float, float] | None = None
    chosen: bool = False

    def __post_init__(self) -> None:
        if self.span and not -math.inf < self.span[0] < self.span[1] < math.inf:
            raise InputError(f"The span is {self.span}. Give a start and a later stop, in seconds.")

    @property
    def decoder(self) -> str:
        """The name of the decoder. Only the bandlimited model has several methods."""
        return self.method.method if self.model == BANDLIMITED else self.model

    @property
    def highest(self) -> float:
        """The highest frequency of the signal, or that which its samples can show."""
        return self.band[1] if self.band else self.bandwidth

    @property
    def checked_bandwidth(self) -> float:
        """The band from zero in which a count of edges or levels is checked against the signal."""
        if self.model == SMOOTH:
            return self.bandwidth / CHECKED_DENSITY
        if not (self.band and self.profile):
            return self.bandwidth
        # Where an ASDM's edges are slower than the band, they are checked by their spacing.
        alternating = (each for each in self.profile.channels if each.alternates)
        rates = [each.idle_rate or 2 * self.bandwidth for each in alternating]
        return min(self.highest, min(rates, default=math.inf) / (2 * _LEAST_CHECKED_DENSITY))

    @cached_property
    def layout(self) -> Tiling:
        """The tiling. A span may be asked for its iterates later, and so gets their context."""
        if not self.short_delay:
            return PRECISE if self.model == BANDLIMITED else MODELLED
        return SHORT_DELAY if self.method.repairs and not self.span else SHORT_ITERATES

    @property
    def staircase(self) -> bool:
        """Whether the samples are level crossings, whose first estimate is a staircase."""
        return self.points and self.profile is not None

    def front_end(self, group: Group) -> FrontEnd:
        """The filter behind which a group's signal is solved for, and which is then undone."""
        if not self.profile:
            return FrontEnd()
        ends = [FrontEnd.of(self.profile.channels[number]) for number in group.channels]
        common = ends[0] if len(ends) == 1 else FrontEnd.between(ends)
        # Far from zero a capacitor is only a gain and a phase, which the equations hold.
        return replace(common, corner=0.0) if self.band else common

    @cached_property
    def couplings(self) -> coupling.Couplings | None:
        """The sources' coupling capacitors, if any channel has one."""
        if not (self.profile and any(each.input_corner for each in self.profile.channels)):
            return None
        corners = np.zeros(len(self.mixing))
        for group in self.groups:
            corners[list(group.channels)] = self.front_end(group).corner
        centres = np.array([each.input_centre for each in self.profile.channels])
        return coupling.Couplings.of(self.mixing, corners, centres) if corners.any() else None

    @property
    def coupling_reach(self) -> float:
        """The seconds of context that undoing the capacitors needs to each side."""
        corners = self.couplings.corners.tolist() if self.couplings else []
        return max((coupling.reach(each, self.rate) for each in corners if each), default=0.0)

    @cached_property
    def groups(self) -> tuple[Group, ...]:
        return groups_of(self.mixing)

    @cached_property
    def unheard(self) -> Floats:
        """For each source, its share that no channel determines."""
        rank = sum(group.gains.shape[1] for group in self.groups)
        return np.zeros(rank) if rank == self.mixing.shape[1] else unheard(self.mixing)

    @cached_property
    def cell_rate(self) -> Fraction:
        return 2 * Fraction(self.bandwidth) * CELLS_PER_PERIOD

    @cached_property
    def step(self) -> Fraction:
        """Cells from one output sample to the next."""
        return self.cell_rate / Fraction(self.rate)

    def outputs_between(self, first: Fraction, last: Fraction) -> range:
        """The output samples from one time to another, with those that only rounding keeps out."""
        start, stop = math.ceil(first * Fraction(self.rate)), math.floor(last * Fraction(self.rate))
        start -= (start - 1) / self.rate >= float(first)
        stop += (stop + 1) / self.rate <= float(last)
        return range(start, stop + 1)

    def output_at(self, cell: int) -> int:
        """The first output sample from a cell on."""
        return -(-cell * self.step.denominator // self.step.numerator)
