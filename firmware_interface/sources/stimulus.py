"""A board's own stimulus, as a signal generator."""

from collections.abc import Callable

from firmware_interface.protocol import StimulusMessage, StimulusRange
from firmware_interface.support.errors import DeviceError


class BoardGenerator:
    """The generator that ``--generator board`` names. Any thread may set it, also during a run.

    Its volts are those before the board's filter. The reference channel shows what arrives.

    Args:
        output_range: The levels and tones that the board says it can put out.
        exchange: A function that sends a request, and returns the board's answer.
    """

    def __init__(
        self, output_range: StimulusRange, exchange: Callable[[StimulusMessage], StimulusMessage]
    ) -> None:
        self.output_range = output_range
        self._exchange = exchange

    def sine(self, frequency: float, amplitude: float, offset: float = 0.0) -> None:
        self.output_range.require(offset, amplitude, frequency)
        request = StimulusMessage.playing(offset, amplitude, frequency if amplitude else 0)
        if not self._exchange(request).on:
            raise DeviceError(
                "The board refused a stimulus within the range that it states. "
                "Run 'station check' on it."
            )

    def dc(self, level: float) -> None:
        self.sine(0, 0, level)

    def off(self) -> None:
        self._exchange(StimulusMessage(0))
