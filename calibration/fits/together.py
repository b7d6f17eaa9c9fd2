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
        clock_error: The standard uncertainty of ``clock_ppm``, if it was measured.
        shift: Seconds to add to a waveform's times, so that they match the events.
    """

    term_keys: Mapping[str, tuple[str, ...]]
    centre: float
    bandwidth: float
    clock_ppm: float
    clock_error: float | None
    shift: float

    @classmethod
    def of(cls, fits: Sequence[Fit]) -> "Shared":
        """Return what most of these fits agree on. One odd channel has no say."""
        fits = [fit for fit in fits if not fit.warnings] or fits
        kinds = Counter(_family(fit.encoder) for fit in fits)
        votes = Counter((_family(fit.encoder), key) for fit in fits for key in fit.term_keys)
        carried = [(kind, key) for (kind, key), count in votes.items() if 2 * count > kinds[kind]]
        # A shift holds only with the clock that it was found with, so both come from one channel.
        timed = sorted(fits, key=lambda fit: (fit.clock_ppm, fit.shift))[len(fits) // 2]
        return cls(
            {kind: tuple(sorted(key for own, key in carried if own == kind)) for kind in kinds},
            median_low(fit.encoder.input_centre for fit in fits),
            median_low(fit.bandwidth for fit in fits if fit.bandwidth),
            timed.clock_ppm,
            timed.uncertainty.get("clock_ppm"),
            timed.shift,
        )

    def imposed_on(self, set_up: SetUp, encoder: Encoder) -> SetUp:
        """Return one channel's set-up with the chip's terms and centre."""
        return replace(set_up, shared_keys=self.term_keys.get(_family(encoder)), centre=self.centre)

    def completed(self, fit: Fit) -> Fit:
        """Return a fit whose clock was held at the chip's, with that clock's uncertainty."""
        clock = {"clock_ppm": self.clock_error} if self.clock_error else {}
        return replace(fit, uncertainty={**fit.uncertainty, **clock}, shift=self.shift)


def _family(encoder: Encoder) -> str:
    return encoder.extends or encoder.kind
