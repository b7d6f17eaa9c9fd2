"""Signal generators, which drive the encoder's input.

An address or a user's own object goes into `open_generator`, and a `Generator` comes out, whose
output is switched off at the end. `dialects` has the commands of each family of bench generators,
and `scpi` drives one with them.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any, Protocol, runtime_checkable

from firmware_interface.instruments.left_on import warn_of_outputs_left_on
from firmware_interface.instruments.shutdown import switched_off_on_exit
from firmware_interface.support.errors import InputError

__all__ = ["Generator", "is_board_stimulus", "open_generator"]


@runtime_checkable
class Generator(Protocol):
    """A source wired to the board's input. Volts are those on a high-impedance load.

    Each method returns once the output has changed. Any object with these methods will do. One
    that can add two sines may also have ``two_tones(first, second, amplitude, offset)``, which
    takes their frequencies and the peak of each.

    Example:
        >>> from firmware_interface import Generator
        >>> class ByHand:
        ...     def sine(self, frequency, amplitude, offset=0.0):
        ...         input(f"Set {frequency} Hz, {2 * amplitude} Vpp around {offset} V.")
        ...     def dc(self, level):
        ...         input(f"Set {level} V.")
        ...     def off(self):
        ...         print("Switch it off.")
        >>> isinstance(ByHand(), Generator)
        True
    """

    def sine(self, frequency: float, amplitude: float, offset: float = 0.0) -> None:
        """Put out a sine whose peak is ``amplitude`` above ``offset``."""

    def dc(self, level: float) -> None:
        """Put out a constant."""

    def off(self) -> None:
        """Switch the output off."""


@contextmanager
def open_generator(source: str | Generator, board: object = None) -> Iterator[Generator]:
    """Open a generator in a ``with``, and switch its output off however the block ends.

    That includes Ctrl-C, SIGTERM, and a closed terminal or console.

    Args:
        source: A VISA resource, ``sim://`` for the generator of a simulated ``board``, the word
            ``board`` for its own stimulus, or an object with the methods of `Generator`. A resource
            may end in options, as in ``?dialect=rigol&output=2&timeout=10&delay=50ms``.
        board: The board that ``sim://`` and ``board`` mean: a connection's ``board``.

    Raises:
        InputError: ``source`` is no generator and no address of one.
        DeviceError: The generator is missing or unknown, or its output may still be on.

    Example:
        >>> import station
        >>> from firmware_interface import open_generator
        >>> with station.connect("sim://iaf") as connection:
        ...     with open_generator("sim://", connection.board) as generator:
        ...         generator.sine(1000, 0.5)
    """
    warn_of_outputs_left_on()
    with ExitStack() as stack:
        if not isinstance(source, str):
            generator = _require_generator(source)
        elif is_board_stimulus(source):
            generator = _board_stimulus(board)
        elif source.strip().lower().startswith("sim:"):
            generator = _simulated_generator(board)
        else:
            from firmware_interface.instruments.generators.scpi import ScpiGenerator

            generator = stack.enter_context(closing(ScpiGenerator(source.strip())))
        with switched_off_on_exit(generator.off):
            yield generator


def require_two_tones(generator: Any) -> None:
    """Refuse a generator that lacks ``two_tones(first, second, amplitude, offset)``."""
    if not has_two_tones(generator):
        raise InputError(
            "This generator cannot put out two tones at once. Remove second_frequency, or give an "
            "object with the method two_tones(first, second, amplitude, offset)."
        )


def has_two_tones(generator: Any) -> bool:
    """Return whether a generator can put out the sum of two sines of one amplitude."""
    return callable(getattr(generator, "two_tones", None))


def is_board_stimulus(source: object, board: object = None) -> bool:
    """Return whether ``source`` means a board's own stimulus.

    It does if it is the word ``board``, or the very generator that ``board`` has.
    """
    if isinstance(source, str):
        return source.strip().lower() == "board"
    return source is not None and source is getattr(board, "generator", None)


def _board_stimulus(board: object) -> Generator:
    if (generator := getattr(board, "generator", None)) is None:
        raise InputError(
            "This board has no stimulus of its own. Give a signal generator's VISA resource, or "
            "use a Pico with the firmware of 'station firmware pico'."
        )
    return _require_generator(generator)


def _require_generator(source: object) -> Generator:
    if not isinstance(source, Generator):
        raise InputError(
            f"A {type(source).__name__} is not a generator. "
            "Give an address, or an object with the methods sine, dc and off."
        )
    return source


def _simulated_generator(board: object) -> Generator:
    if (bench := getattr(board, "bench", None)) is None:
        raise InputError(
            "The generator sim:// is wired only to a sim:// board. Give the generator's VISA "
            "resource; 'station simulate --serve' prints that of its own."
        )
    return _require_generator(bench.generator)
