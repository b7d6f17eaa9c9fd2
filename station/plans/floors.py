"""What limits a figure when the chip does not: the timer, the generator, the reference, the noise.

A figure is an unwanted power, such as that of the harmonics, against the signal's. Each part of the
bench would give some of that power with a perfect chip, and is named where its share matters.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

TIMER = "timer"
NOISE = "noise"
GENERATOR = "generator"
UNCHECKED = "unchecked generator"
REFERENCE = "reference"
SUPPLY = "supply"
CAUSES = {
    TIMER: "Limited by the timer. Its rounding gives a part of this, so the chip is better.",
    NOISE: "Limited by noise, out of which nothing stands. So the chip may be better.",
    GENERATOR: "Limited by the generator, as it seems. The input is stated to be no purer, or the "
    "reference channel shows it so.",
    UNCHECKED: "May be limited by the generator. A usual one could give this, and nothing shows "
    "that this one is purer.",
    REFERENCE: "May be limited by the generator. A usual one could give this, and the reference "
    "channel is too coarse to show that this one is purer.",
    SUPPLY: "Limited by the supply, which reads so small a current only roughly.",
}

# A share of the measured power from which a cause is named. Noises add in power, and a tenth moves
# a figure by 0.5 dB. Two lines at one frequency add in amplitude, and a hundredth moves it by 0.9.
NOISE_SHARE = 0.1
LINE_SHARE = 0.01
# A line of noise alone passes so many times its expected power about once in a hundred.
_OUT_OF_THE_NOISE = 5.0
# A reference that shows so many times the chip's impurity shows its own, and not the input's.
_REFERENCE_S_OWN = 4.0
SUPPLY_SHARE = 0.03  # of the power, from which the supply's error is named

# A usual bench generator: 14 bits over its output's range, and the noise of an amplifier.
USUAL_THD_DB = -70.0
USUAL_RESOLUTION = 1e-4  # rms, as a share of the highest voltage
_USUAL_DENSITY = 30e-9  # V/√Hz

# Figures by name, as `measuring.figures_of` gives them: those of a row, and their noise floors.
Measured = Mapping[str, float]


@dataclass(frozen=True)
class GeneratorPurity:
    """What a plan states of its generator. None stands for that of a usual one.

    Attributes:
        noise: Its rms volts in the band.
        is_ideal: Whether it is the simulated one, which has no fault.
    """

    thd_db: float | None = None
    noise: float | None = None
    is_ideal: bool = False


@dataclass(frozen=True)
class Floors:
    """What is known of the bench at one point.

    Attributes:
        timer_noise: The rms volts in the band that the tick gives; NaN if that is not known.
        reference: The input's own figures; empty if the board has no reference channel.
        highest_input: The largest size of the input, in volts.
    """

    timer_noise: float
    reference: Measured
    purity: GeneratorPurity
    highest_input: float
    bandwidth: float

    def causes(self, measured: Measured) -> dict[str, str]:
        """Return, for each figure that the bench limits, its causes with commas between them."""
        found = {}
        if "noise_v" in measured:
            found["noise_v"] = list(self._of_noise(measured["noise_v"] ** 2))
        for figure in measured.keys() & {"thd_db", "sfdr_db", "imd2_db", "imd3_db"}:
            found[figure] = list(self._of_line(measured, figure))
        if "sinad_db" in measured:
            found["snr_db"] = found["noise_v"]
            found["sinad_db"] = found["enob"] = list(self._of_sinad(measured))
        return {name: ", ".join(causes) for name, causes in sorted(found.items()) if causes}

    def _of_noise(self, power: float) -> Iterator[str]:
        """Yield the causes of a noise of so many volts squared."""
        if self.timer_noise**2 >= NOISE_SHARE * power:
            yield TIMER
        stated = self.purity.noise
        usual = (USUAL_RESOLUTION * self.highest_input) ** 2 + _USUAL_DENSITY**2 * self.bandwidth
        shown = self.reference.get("noise_v", math.nan) ** 2
        expected = usual if stated is None else stated**2
        yield from self._of_generator(power, NOISE_SHARE, shown, expected, stated is not None)

    def _of_line(self, measured: Measured, figure: str) -> Iterator[str]:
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
        yield from self._of_distortion(power, figure)

    def _of_distortion(self, power: float, figure: str) -> Iterator[str]:
        """Yield the generator, if it could give a line of this power against the tone's."""
        stated = self.purity.thd_db
        shown = _line_power(self.reference, figure)
        if _is_in_the_noise(self.reference, figure) and shown >= LINE_SHARE * power:
            shown = math.inf  # the reference's noise hides a line that would matter
        expected = 10 ** ((USUAL_THD_DB if stated is None else stated) / 10)
        yield from self._of_generator(power, LINE_SHARE, shown, expected, stated is not None)

    def _of_sinad(self, measured: Measured) -> Iterator[str]:
        unwanted = 10 ** (-measured["sinad_db"] / 10)
        causes = list(self._of_noise(unwanted * measured["amplitude"] ** 2 / 2))
        if _line_power(measured, "thd_db") >= NOISE_SHARE * unwanted:
            causes += self._of_distortion(unwanted, "thd_db")
        yield from dict.fromkeys(causes)

    def _of_generator(
        self, power: float, share: float, shown: float, expected: float, is_stated: bool
    ) -> Iterator[str]:
        if not self.purity.is_ideal:
            yield from generator_causes(power, share, shown, expected, is_stated)


def generator_causes(
    power: float, share: float, shown: float, expected: float, is_stated: bool = False
) -> list[str]:
    """Return the cause to name, if the generator could give a share of a measured impurity.

    Args:
        power: The impurity that was measured on the chip.
        share: The part of it that matters.
        shown: The same impurity on the reference channel; NaN if there is none.
        expected: The same of the generator, as stated or else as usual.
        is_stated: Whether the plan states it.
    """
    if shown < share * power:
        return []
    if shown <= _REFERENCE_S_OWN * power:
        return [GENERATOR]
    if expected < share * power:
        return []
    if is_stated:
        return [GENERATOR]
    return [UNCHECKED if math.isnan(shown) else REFERENCE]


def error_of(figure: str) -> str:
    """Return the name under which `Measured` has a figure's standard error."""
    return f"{figure}_error"


def _line_power(measured: Measured, figure: str) -> float:
    """Return a figure, or its floor, as a power against the tone's. SFDR counts the other way."""
    decibels = measured.get(figure, math.nan)
    return float(10 ** ((-decibels if figure.startswith("sfdr") else decibels) / 10))


def _is_in_the_noise(measured: Measured, figure: str) -> bool:
    floor = _line_power(measured, figure.replace("_db", "_floor_db"))
    return _line_power(measured, figure) < _OUT_OF_THE_NOISE * floor
