"""What an estimator returns: a `Fit`, and its parts."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from firmware_interface.model import Encoder, Floats, Mask
from firmware_interface.model.covariance import Covariance
from firmware_interface.model.even_signal import EvenSignal
from firmware_interface.model.units import significant


@dataclass(frozen=True, eq=False)
class Residuals:
    """What the model leaves unexplained, for each interval or each row of a table.

    Attributes:
        time: Seconds, with several measurements laid end to end; for a table, the row's number.
        input: The mean input in volts. A blind fit has only its own estimate of it.
        rate: Events a second.
        error: In volts at the input; for a table, in events a second.
        used: False where the fit left the interval or row out.
    """

    time: Floats
    input: Floats
    rate: Floats
    error: Floats
    used: Mask


@dataclass(frozen=True)
class Term:
    """One way in which a circuit was found to depart from the textbook's.

    Attributes:
        name: The term's name, such as ``input curve``.
        text: What was found, in words.
        worth_db: How much larger the error within the band is without the term.
        stand_in: Another term that does nearly as well in its place, if there is one.
    """

    name: str
    text: str
    worth_db: float
    stand_in: str | None = None

    @property
    def text_with_worth(self) -> str:
        """The text and the worth together, as the profile's record states them."""
        return f"{self.text}, worth {significant(self.worth_db)} dB"


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The circuit as fitted without every third block of a record. Those blocks can then test it.

    Attributes:
        traces: The known input as the fit took it, on the time axis of a reconstruction.
        start: The time at which the first block begins, in seconds.
        block_duration: The seconds that each block lasts.
        noise: The rms volts of the recording instrument's noise that are left in ``traces``.
    """

    encoder: Encoder
    traces: tuple[EvenSignal, ...]
    start: float
    block_duration: float
    noise: float

    def covers(self, times: Floats) -> Mask:
        """Mark the times that lie in a block which was held out."""
        return np.asarray((times - self.start) // self.block_duration % 3 == 1)

    def input_at(self, times: Floats) -> Floats:
        """Return the known input, or NaN where there is none."""
        volts = np.full(len(times), np.nan)
        for trace in self.traces:
            inside = (times >= trace.start) & (times <= trace.stop)
            volts[inside] = trace.level + trace.filtered(np.ones_like)(times[inside])
        return volts


@dataclass(frozen=True, eq=False)
class Fit:
    """One channel's estimated circuit.

    Attributes:
        encoder: The circuit with the fitted values.
        clock_ppm: How fast the board's timer runs, in parts per million.
        uncertainty: The standard uncertainty of each key that was fitted, and of no other.
        residuals: What the model leaves unexplained.
        notes: What the fit did, and what it left alone.
        warnings: Why the values may be wrong.
        sine_gain: The size of the generator's sines, as measured against its DC levels.
        shift: The seconds to add to a waveform's times, so that they match the events.
        terms: What was found beyond the textbook's circuit.
        input_range: The lowest and the highest input in volts, if they are known.
        bandwidth: The bandwidth that the fit worked with in Hz, if it needed one.
        covariance: The joint error of the values, with every term that could be there. A
            reconstruction's ``sigma`` gets the calibration's share from it.
        undetermined: The keys that the data say too little about. They keep their nominal values.
        expected_snr: The SNR in dB for tones over the whole band and the circuit's whole range.
        held_out: For a recorded input, what is needed to test the fit on data it has not seen.
        term_keys: The keys of the terms found here that a chip may give to all its channels.
        gains: How much of each source the channel receives, if that was fitted.
        gain_errors: Their standard uncertainties. The strongest source's gain is exactly 1.
    """

    encoder: Encoder
    clock_ppm: float
    uncertainty: Mapping[str, float]
    residuals: Residuals
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    sine_gain: float = 1.0
    shift: float = 0.0
    terms: tuple[Term, ...] = ()
    input_range: tuple[float, float] | None = None
    bandwidth: float | None = None
    covariance: Covariance | None = None
    undetermined: tuple[str, ...] = ()
    expected_snr: float | None = None
    held_out: HeldOut | None = None
    term_keys: tuple[str, ...] = ()
    gains: tuple[float, ...] = ()
    gain_errors: tuple[float, ...] = ()
