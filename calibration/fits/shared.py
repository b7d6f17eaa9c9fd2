"""What the channels of one chip have in common, as a few of them show it when fitted alone.

Channels are copies of one circuit on one timer. Fitted alone, each would find a slightly different
clock, and take on or miss a weak term by chance, so that their values could not be compared.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import median_low

from calibration.fits.set_up import SetUp
from calibration.result import Fit
from firmware_interface.model import Encoder


@dataclass(frozen=True)
class Shared:
    """What every channel of a chip is fitted with.

    Attributes:
        term_keys: For each kind, the keys of the terms that most of its channels showed.
        centre: The volts about which the terms are expanded.
        bandwidth: The bandwidth in Hz.
        clock_ppm: How fast the chip's timer runs.
        clock_error: The standard uncertainty of ``clock_ppm``, if it was measured.
        shift: The seconds to add to a waveform's times, so that they match the events.
    """

    term_keys: Mapping[str, tuple[str, ...]]
    centre: float
    bandwidth: float
    clock_ppm: float
    clock_error: float | None
    shift: float

    @classmethod
    def of(cls, fits: Sequence[Fit]) -> "Shared":
        """Return what most of these fits agree on, by majority and by medians.

        Fits with warnings count only if all have some.
        """
        fits = [fit for fit in fits if not fit.warnings] or fits
        term_keys = {}
        for kind, channel_count in Counter(_basic_kind(fit.encoder) for fit in fits).items():
            voters = [fit for fit in fits if _basic_kind(fit.encoder) == kind]
            votes = Counter(key for fit in voters for key in fit.term_keys)
            term_keys[kind] = tuple(sorted(key for key in votes if 2 * votes[key] > channel_count))
        # A shift holds only with the clock that it was found with, so both come from one channel.
        median_fit = sorted(fits, key=lambda fit: (fit.clock_ppm, fit.shift))[len(fits) // 2]
        return cls(
            term_keys,
            centre=median_low(fit.encoder.input_centre for fit in fits),
            bandwidth=median_low(fit.bandwidth for fit in fits if fit.bandwidth),
            clock_ppm=median_fit.clock_ppm,
            clock_error=median_fit.uncertainty.get("clock_ppm"),
            shift=median_fit.shift,
        )

    def imposed_on(self, set_up: SetUp, encoder: Encoder) -> SetUp:
        """Return one channel's set-up with the chip's terms and centre."""
        return replace(
            set_up, shared_keys=self.term_keys.get(_basic_kind(encoder)), centre=self.centre
        )

    def with_clock_and_shift(self, fit: Fit) -> Fit:
        """Return a channel's fit with the chip's shift, and the uncertainty of the chip's clock."""
        clock = {"clock_ppm": self.clock_error} if self.clock_error else {}
        return replace(fit, uncertainty={**fit.uncertainty, **clock}, shift=self.shift)


def _basic_kind(encoder: Encoder) -> str:
    return encoder.extends or encoder.kind
