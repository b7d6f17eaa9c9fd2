"""What the user has asked to see, and what follows from that together with a profile."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

from firmware_interface.model import Profile
from firmware_interface.support.errors import InputError
from station.reconstruction.task import BAND_PASS, BANDLIMITED, SMOOTH

Mode = Literal["auto", "normal", "single"]

MAX_ITERATIONS = 100
FEW_CHANNELS = 4  # a board with no more shows them all at first, and needs no raster
DIVISIONS = 10  # across the screen
MIN_DURATION = 1e-8  # s across the screen
MAX_DURATION = 1e4
METHODS = {
    "pocs": "POCS",
    "cg": "Conjugate gradients",
    "frame": "Frame algorithm",
    "kaczmarz": "Kaczmarz",
    "random-kaczmarz": "Random Kaczmarz",
}
MODELS = {BANDLIMITED: "Band from zero", BAND_PASS: "Band-pass", SMOOTH: "Smooth"}

# What a screen holds unless the user says otherwise.
_SCREEN_PERIODS = 40  # Nyquist periods
_SCREEN_EVENTS = 100  # of one channel, where there is no bandwidth
_ASSUMED_RATE = 10_000.0  # events a second, until the rate is known


@dataclass(frozen=True)
class View:
    """The settings of the controls. None leaves a choice to the profile or the data.

    The fields' names are keys in the user's saved settings: see `station.gui.memory`.

    Attributes:
        method: The method whose iterate is shown beside the limit; None for the limit alone.
        iterations: Which of its iterates is shown.
        relaxation: Its step size λ, between 0 and 2.
        model: The signal model, one of `MODELS`.
        low: The band-pass model's lowest frequency.
        high: The band-pass model's highest frequency.
        bandwidth: A bandwidth in place of the profile's.
        finds_band: Whether the band that the events fill takes the place of the profile's.
        found_band: That band, as the `BandFinder` sets it. It also serves if the profile has none.
        found_smooth: Whether the signal is taken as smooth. ``found_band`` is then the rate at
            which it takes new values.
        duration: Seconds across the screen.
        mode: "auto" sweeps with or without a trigger, "normal" only on one, and "single" once.
        level: Volts at which the first signal shown triggers a sweep.
        rising: Whether it triggers on the way up.
        channel: The chosen channel, which is triggered on, measured, typed in and calibrated.
        beside: The channels that are shown with it. If None, a small board shows all the others.
        signal: Where the sources are not one for each channel, the source to show; None for all.
        raster: Whether the events of all channels are drawn, as a raster.
    """

    method: str | None = "pocs"
    iterations: int = 3
    relaxation: float = 1.0
    model: str = BANDLIMITED
    low: float | None = None
    high: float | None = None
    bandwidth: float | None = None
    finds_band: bool = False
    found_band: float | None = None
    found_smooth: bool = False
    duration: float | None = None
    mode: Mode = "auto"
    level: float = 0.0
    rising: bool = True
    channel: int = 0
    beside: tuple[int, ...] | None = None
    signal: int | None = None
    raster: bool = False

    def __post_init__(self) -> None:
        if not (
            self.method in (None, *METHODS)
            and self.iterations in range(MAX_ITERATIONS + 1)
            and isinstance(self.iterations, int)
            and 0 < self.relaxation < 2
            and self.model in MODELS
            and all(edge is None or 0 <= edge < math.inf for edge in (self.low, self.high))
            and (self.bandwidth is None or 0 < self.bandwidth < math.inf)
            and (self.duration is None or MIN_DURATION * 0.99 <= self.duration <= MAX_DURATION)
            and self.mode in get_args(Mode)
            and math.isfinite(self.level)
            and all(
                isinstance(number, int) and number >= 0
                for number in (self.channel, self.signal or 0, *(self.beside or ()))
            )
        ):
            raise InputError(f"{self} has a setting out of its range. Use the window's controls.")

    @property
    def iterate_name(self) -> str:
        return f"{METHODS[self.method]}, iteration {self.iterations}" if self.method else "Iterate"

    def chosen_only(self) -> "View":
        """Return the view with only the chosen channel shown."""
        return replace(self, beside=(), raster=False)

    def shown_channels(self, count: int) -> list[int]:
        """Return which of so many channels are shown, the chosen one first."""
        by_default = range(count) if count <= FEW_CHANNELS else ()
        wanted = (self.channel, *(by_default if self.beside is None else self.beside))
        return [number for number in dict.fromkeys(wanted) if number < count] or [0]

    def shown_sources(self, sources: int, channels: int) -> list[int]:
        """Return which signals are shown. Where each channel has one, they follow the channels."""
        if sources == channels:
            return self.shown_channels(channels)
        if self.signal is not None and self.signal < sources:
            return [self.signal]
        return list(range(sources))

    @property
    def band(self) -> tuple[float, float] | None:
        """The band-pass model's band, once both its edges are given in order."""
        if self.model != BAND_PASS or self.low is None or self.high is None:
            return None
        return (self.low, self.high) if self.low < self.high else None

    def bandwidth_for(self, profile: Profile | None) -> float | None:
        """Return the highest frequency that is reconstructed, or None if nothing can be."""
        if profile is None:
            return None
        if self.model == BAND_PASS:
            return self.high if self.band else None
        if self.model == SMOOTH:
            return self.found_band if self.found_smooth else None
        if self.needs_band(profile) and self.found_band:
            return self.found_band
        return self.bandwidth or profile.bandwidth

    def needs_band(self, profile: Profile) -> bool:
        """Tell whether the band, or the smooth model's rate, has to be found from the events."""
        if self.model != BANDLIMITED:
            return self.model == SMOOTH
        return not self.bandwidth and (self.finds_band or not profile.bandwidth)

    def is_smooth_for(self, profile: Profile) -> bool:
        """Tell whether the smooth model is used, because it was asked for or was found to suit."""
        return self.found_smooth and self.needs_band(profile)

    def has_iterates_for(self, profile: Profile) -> bool:
        """Tell whether the model is the paper's, which is the only one with iterates."""
        return self.model == BANDLIMITED and not self.is_smooth_for(profile)

    def options_for(self, profile: Profile) -> dict[str, Any]:
        """Return the options of `reconstruct` that name the signal model."""
        if self.band:
            return {"band": self.band}
        if self.is_smooth_for(profile):
            return {"model": SMOOTH}
        return {"bandwidth": self.bandwidth_for(profile)}

    def period_for(self, profile: Profile | None) -> float | None:
        """Return the seconds in which the signal takes one new value: its Nyquist period."""
        if not (profile and (bandwidth := self.bandwidth_for(profile))):
            return None
        if self.band:
            low, high = self.band
            return 1 / (2 * (high - low))
        return 1 / bandwidth if self.is_smooth_for(profile) else 1 / (2 * bandwidth)

    def duration_for(self, profile: Profile | None, event_rate: float) -> float:
        """Return the seconds across the screen. ``event_rate`` is that of one channel."""
        if self.duration:
            return self.duration
        period = self.period_for(profile)
        wanted = (
            _SCREEN_PERIODS * period if period else _SCREEN_EVENTS / (event_rate or _ASSUMED_RATE)
        )
        return clamp_duration(ladder_step(wanted * 1.1, -1))  # down to a rung, or up by under 10 %


def clamp_duration(seconds: float) -> float:
    """Return the nearest duration that a screen can have."""
    return min(max(seconds, MIN_DURATION), MAX_DURATION)


def ladder_step(value: float, steps: int) -> float:
    """Return the value so many rungs up the ladder 1, 2, 5, 10, 20..., or down if negative.

    From between two rungs, the first step goes to the next rung.
    """
    decade = math.floor(math.log10(value))
    decades = abs(steps) // 3 + 2
    rungs = [
        float(f"{mantissa}e{exponent}")  # from text, so that each is the float that a user types
        for exponent in range(decade - decades, decade + decades)
        for mantissa in (1, 2, 5)
    ]
    if steps > 0:
        return [rung for rung in rungs if rung > value * (1 + 1e-9)][steps - 1]
    if steps < 0:
        return [rung for rung in rungs if rung < value * (1 - 1e-9)][steps]
    return value
