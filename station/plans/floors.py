"""Finding which parts of the bench limit a figure: the timer, the generator or plain noise.

Every figure compares an unwanted power, such as that of the harmonics, with the signal's. Each part
of the bench would give some of that power even with a perfect chip, and that is its *floor*. The
part is named as a *cause* if its floor is a large enough share of the power that was measured.

A *line* is a single frequency of the spectrum, such as a harmonic or an intermodulation product.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

# The causes, as the column ``limited_by`` names them.
TIMER = "timer"
NOISE = "noise"
GENERATOR = "generator"
UNCHECKED = "unchecked generator"
REFERENCE = "reference"
SUPPLY = "supply"
# A datasheet's footnote for each cause.
CAUSE_FOOTNOTES = {
    TIMER: "Limited by the timer. Rounding to its tick adds to this figure, so the chip is better.",
    NOISE: "Limited by noise, which hides anything smaller. The chip may be better.",
    GENERATOR: "Probably limited by the generator. Its stated purity, or the input as the "
    "reference channel shows it, is poor enough to affect this figure.",
    UNCHECKED: "May be limited by the generator. A typical generator could affect this figure, and "
    "nothing shows that this one is purer.",
    REFERENCE: "May be limited by the generator. A typical generator could affect this figure, and "
    "the reference channel is too coarse to show that this one is purer.",
    SUPPLY: "Limited by the supply, which measures such a small current only roughly.",
}

# A source of noise is named from this share of the measured power. Noises add in power, so a tenth
# moves a figure by 0.5 dB.
NOISE_SHARE = 0.1
# A source of a line is named from this share. Two lines at one frequency add in amplitude, so a
# hundredth of the power moves a figure by 0.9 dB.
_LINE_SHARE = 0.01
# The supply is named if its error is over this share of the power that it reads.
SUPPLY_SHARE = 0.03
# A line stands out of the noise from this many times the power that noise alone gives it. Noise
# alone gets that far about once in a hundred tries.
_MIN_LINE_OVER_NOISE = 5.0
# If the reference shows more than this many times the impurity that was measured on the chip, that
# impurity is the reference channel's own, and says nothing about the input.
_MAX_REFERENCE_OVER_CHIP = 4.0

# A typical bench generator has 14 bits over its output's range, and the noise of an amplifier.
_TYPICAL_THD_DB = -70.0
_TYPICAL_RESOLUTION = 1e-4  # rms, as a share of the highest voltage
_TYPICAL_NOISE_DENSITY = 30e-9  # V/√Hz

# Figures by name, as `measuring.figures_of` returns them. Besides the columns of a row there are
# ``amplitude``, noise floors such as ``thd_floor_db``, and standard errors under `error_key`.
Measured = Mapping[str, float]


@dataclass(frozen=True)
class GeneratorPurity:
    """What a plan states about its generator. Where it states nothing, a typical one is assumed.

    Attributes:
        thd_db: The generator's own THD; None if it is not stated.
        noise: Its rms noise in the band, in volts; None if it is not stated.
        is_ideal: Whether it is the simulated generator, which has no noise or distortion.
    """

    thd_db: float | None = None
    noise: float | None = None
    is_ideal: bool = False


@dataclass(frozen=True)
class Floors:
    """What is known of the bench's own noise and distortion at one point.

    Attributes:
        timer_noise: The rms volts in the band that rounding to the tick gives; NaN if not known.
        reference: The figures of the input itself; empty if the board has no reference channel.
        highest_input: The largest magnitude of the input, in volts.
    """

    timer_noise: float
    reference: Measured
    purity: GeneratorPurity
    highest_input: float
    bandwidth: float

    def causes(self, measured: Measured) -> dict[str, str]:
        """Return, for each figure that the bench limits, its causes with commas between them."""
        by_figure = {}
        if "noise_v" in measured:
            by_figure["noise_v"] = list(self._noise_causes(measured["noise_v"] ** 2))
        for figure in measured.keys() & {"thd_db", "sfdr_db", "imd2_db", "imd3_db"}:
            by_figure[figure] = list(self._line_causes(measured, figure))
        if "sinad_db" in measured:
            by_figure["snr_db"] = by_figure["noise_v"]
            by_figure["sinad_db"] = by_figure["enob"] = self._sinad_causes(measured)
        return {name: ", ".join(causes) for name, causes in sorted(by_figure.items()) if causes}

    def _noise_causes(self, power: float) -> Iterator[str]:
        """Yield the causes of a noise whose power is given in V²."""
        if self.timer_noise**2 >= NOISE_SHARE * power:
            yield TIMER
        if self.purity.is_ideal:
            return
        stated = self.purity.noise
        if stated is None:
            rounding = (_TYPICAL_RESOLUTION * self.highest_input) ** 2
            expected = rounding + _TYPICAL_NOISE_DENSITY**2 * self.bandwidth
        else:
            expected = stated**2
        on_reference = self.reference.get("noise_v", math.nan) ** 2
        yield from generator_causes(power, NOISE_SHARE, on_reference, expected, stated is not None)

    def _line_causes(self, measured: Measured, figure: str) -> Iterator[str]:
        """Yield the causes of a figure that measures lines: THD, SFDR or an IMD."""
        power = _line_power(measured, figure)
        if math.isnan(power):
            return
        if _is_in_the_noise(measured, figure):
            yield NOISE
        # With too little noise of the chip's own to spread it, the rounding can gather in lines.
        timer_power = self.timer_noise**2 / (measured["amplitude"] ** 2 / 2)
        is_undithered = self.timer_noise >= measured["noise_v"] / 2
        if is_undithered and timer_power >= power:
            yield TIMER
        yield from self._distortion_causes(power, figure)

    def _distortion_causes(self, power: float, figure: str) -> list[str]:
        """Return the generator's cause, if it could give a line of this power over the tone's."""
        if self.purity.is_ideal:
            return []
        on_reference = _line_power(self.reference, figure)
        if _is_in_the_noise(self.reference, figure) and on_reference >= _LINE_SHARE * power:
            on_reference = math.inf  # the reference's noise would hide a line that matters
        stated = self.purity.thd_db
        expected = 10 ** ((_TYPICAL_THD_DB if stated is None else stated) / 10)
        return generator_causes(power, _LINE_SHARE, on_reference, expected, stated is not None)

    def _sinad_causes(self, measured: Measured) -> list[str]:
        """Return the causes of SINAD's noise, and of its distortion if that is a large part."""
        unwanted = 10 ** (-measured["sinad_db"] / 10)
        causes = list(self._noise_causes(unwanted * measured["amplitude"] ** 2 / 2))
        if _line_power(measured, "thd_db") >= NOISE_SHARE * unwanted:
            causes += self._distortion_causes(unwanted, "thd_db")
        return list(dict.fromkeys(causes))


def generator_causes(
    on_chip: float, share: float, on_reference: float, expected: float, is_stated: bool = False
) -> list[str]:
    """Return the one cause to name if the generator could explain an impurity, or else none.

    An impurity is any unwanted quantity, such as a noise power or an INL. The reference channel
    decides if it can. Otherwise the decision rests on what is expected of the generator.

    Args:
        on_chip: The impurity that was measured on the chip.
        share: The share of it from which the generator's part matters.
        on_reference: The same impurity on the reference channel; NaN if there is none.
        expected: The generator's impurity as the plan states it, or else a typical one's.
        is_stated: Whether the plan states it.
    """
    if on_reference < share * on_chip:
        return []
    if on_reference <= _MAX_REFERENCE_OVER_CHIP * on_chip:
        return [GENERATOR]
    if expected < share * on_chip:
        return []
    if is_stated:
        return [GENERATOR]
    return [UNCHECKED if math.isnan(on_reference) else REFERENCE]


def error_key(figure: str) -> str:
    """Return the name under which `Measured` has a figure's standard error."""
    return f"{figure}_error"


def _line_power(measured: Measured, figure: str) -> float:
    """Return a figure in dB, or its floor, as a ratio of unwanted power to the tone's power.

    SFDR is the tone over the line, so its sign is turned.
    """
    decibels = measured.get(figure, math.nan)
    return float(10 ** ((-decibels if figure.startswith("sfdr") else decibels) / 10))


def _is_in_the_noise(measured: Measured, figure: str) -> bool:
    floor = _line_power(measured, figure.replace("_db", "_floor_db"))
    return _line_power(measured, figure) < _MIN_LINE_OVER_NOISE * floor
