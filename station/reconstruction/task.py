"""The `Task`, which holds all that a decoder is asked for, and the tilings of the time axis."""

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
from station.reconstruction.mixing import Group, groups_of, undetermined_shares

# The names of the signal models.
BANDLIMITED = "bandlimited"
SMOOTH = "smooth"
BAND_PASS = "band-pass"

# A count of edges or levels is checked in a band from zero. If the model has no such band, one is
# chosen that gives this density. It leaves enough samples spare, and the checks also try two and
# four times that band.
CHECKED_DENSITY = 3.0
_MIN_CHECKED_DENSITY = 1.4  # the least at which such a check can still see a fault
FADE = 8  # cells to each side of their border, over which two jobs are cross-faded


@dataclass(frozen=True)
class Tiling:
    """How the time axis is cut into jobs. All lengths are in cells.

    The output lags the newest event by at most ``tile + context + FADE``.

    Attributes:
        tile: A job's length is a whole multiple of this.
        context: How far beyond its tiles, to each side, a job needs the samples.
        low_pass_reach: How far to each side the engine's low-pass for dense samples extends. The
            further, the sharper its edge. With zero, a prior keeps the signal in the band instead.
    """

    tile: int
    context: int
    low_pass_reach: int = 0


PRECISE = Tiling(tile=160, context=416, low_pass_reach=384)  # lags by 438 Nyquist periods
MODELLED = Tiling(tile=160, context=160)  # by 246; smooth and band-pass need no low-pass
SHORT_DELAY = Tiling(tile=96, context=40)  # by 108
# An iterate of POCS has a sinc's slow tails, and needs more context than the limit.
SHORT_ITERATES = Tiling(tile=32, context=112)


@dataclass(frozen=True, eq=False)
class Task:
    """The checked options of one reconstruction, and what follows from them.

    A task fixes two grids in time. Cell ``j`` lies at ``j / cell_rate`` seconds, and output value
    ``m`` at ``m / rate``.

    Attributes:
        mixing: The matrix that takes the sources to the channels' inputs.
        bandwidth: The band's width in Hz. For the smooth model it is half the usual rate of
            samples, and only sets the time scale.
        rate: Output values a second.
        method: The method and its options.
        short_delay: Whether to use a tiling with less context.
        initial: A first estimate, as a function from seconds to a column for each source.
        has_points: Whether some samples are the input's values at points, and not integrals.
        profile: The circuit's parameters, or None if the samples come from no board.
        stated_noise: The least noise of the samples, in volts squared times seconds.
        sigma: Whether to work out the error bars.
        span: The start and stop of the output in seconds, or None for the whole record.
        bounds: Whether to add the bounds of the sampling operator to the diagnosis.
        first_edge: ``rising`` or ``falling``, if the user has stated an ASDM's first edge.
        model: The name of the signal model.
        band: The band-pass model's lowest and highest frequency.
        model_is_guessed: Whether the model was chosen from the events, and not by the caller.
    """

    mixing: Floats
    bandwidth: float
    rate: float
    method: Settings
    short_delay: bool = False
    initial: Callable[[Floats], Floats] | None = None
    has_points: bool = False
    profile: Profile | None = None
    stated_noise: float = 0.0
    sigma: bool = False
    span: tuple[float, float] | None = None
    bounds: bool = False
    first_edge: str | None = None
    model: str = BANDLIMITED
    band: tuple[float, float] | None = None
    model_is_guessed: bool = False

    def __post_init__(self) -> None:
        if self.span and not -math.inf < self.span[0] < self.span[1] < math.inf:
            raise InputError(f"The span is {self.span}. Give a start and a later stop, in seconds.")

    @property
    def source_count(self) -> int:
        return int(self.mixing.shape[1])

    @property
    def decoder_name(self) -> str:
        """The task's key in `DECODERS`. Only the bandlimited model has several methods."""
        return self.method.method if self.model == BANDLIMITED else self.model

    @property
    def highest_frequency(self) -> float:
        """The signal's highest frequency, or for the smooth model the highest that samples show."""
        return self.band[1] if self.band else self.bandwidth

    @property
    def checked_bandwidth(self) -> float:
        """The band from zero in which a count of edges or levels is checked against the signal."""
        if self.model == SMOOTH:
            return self.bandwidth / CHECKED_DENSITY
        if not (self.band and self.profile):
            return self.bandwidth
        # An ASDM's edges may be too slow for the band's top. They are then checked by their
        # spacing.
        edge_rates = [
            encoder.idle_rate or 2 * self.bandwidth
            for encoder in self.profile.channels
            if encoder.alternates
        ]
        return min(
            self.highest_frequency, min(edge_rates, default=math.inf) / (2 * _MIN_CHECKED_DENSITY)
        )

    @cached_property
    def tiling(self) -> Tiling:
        if not self.short_delay:
            return PRECISE if self.model == BANDLIMITED else MODELLED
        # The result for a span may be asked for its iterates later, and so gets their context.
        return SHORT_DELAY if self.method.repairs and not self.span else SHORT_ITERATES

    @property
    def has_staircase(self) -> bool:
        """Whether the samples are level crossings, whose first estimate is a staircase."""
        return self.has_points and self.profile is not None

    def front_end(self, group: Group) -> FrontEnd:
        """Return a group's input filter, behind which the signal is solved for."""
        if not self.profile:
            return FrontEnd()
        filters = [FrontEnd.of(self.profile.channels[channel]) for channel in group.channels]
        common = filters[0] if len(filters) == 1 else FrontEnd.between(filters)
        # Far from zero a capacitor is only a gain and a phase, which the band-pass equations hold.
        return replace(common, corner=0.0) if self.band else common

    @cached_property
    def couplings(self) -> coupling.Couplings | None:
        """The coupling capacitors that are to be undone, or None if there are none."""
        if not (self.profile and any(encoder.input_corner for encoder in self.profile.channels)):
            return None
        corners = np.zeros(len(self.mixing))
        for group in self.groups:
            corners[list(group.channels)] = self.front_end(group).corner
        centres = np.array([encoder.input_centre for encoder in self.profile.channels])
        return coupling.Couplings.of(self.mixing, corners, centres) if corners.any() else None

    @property
    def coupling_reach(self) -> float:
        """The seconds of output that undoing the capacitors needs to each side of a value."""
        corners = self.couplings.corners.tolist() if self.couplings else []
        return max((coupling.reach(corner, self.rate) for corner in corners if corner), default=0.0)

    @cached_property
    def groups(self) -> tuple[Group, ...]:
        return groups_of(self.mixing)

    @property
    def mixing_rank(self) -> int:
        return sum(group.component_count for group in self.groups)

    @cached_property
    def undetermined_shares(self) -> Floats:
        """For each source, the share that no channel determines. It is zero at full rank."""
        if self.mixing_rank == self.source_count:
            return np.zeros(self.source_count)
        return undetermined_shares(self.mixing)

    @cached_property
    def cell_rate(self) -> Fraction:
        """Cells a second."""
        return 2 * Fraction(self.bandwidth) * CELLS_PER_PERIOD

    @cached_property
    def cells_per_output(self) -> Fraction:
        """The distance from one output value to the next, in cells."""
        return self.cell_rate / Fraction(self.rate)

    def outputs_between(self, start: Fraction, stop: Fraction) -> range:
        """Return the numbers of the output values from ``start`` to ``stop`` seconds, inclusive."""
        first = math.ceil(start * Fraction(self.rate))
        last = math.floor(stop * Fraction(self.rate))
        # A value that lies outside by mere rounding, and inside as a float, is included.
        if (first - 1) / self.rate >= float(start):
            first -= 1
        if (last + 1) / self.rate <= float(stop):
            last += 1
        return range(first, last + 1)

    def first_output_from(self, cell: int) -> int:
        """Return the number of the first output value that lies at or after a cell."""
        step = self.cells_per_output
        return -(-cell * step.denominator // step.numerator)  # cell / step, rounded up
