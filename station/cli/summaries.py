"""What several commands print about their results."""

from pathlib import Path
from typing import TYPE_CHECKING

from firmware_interface.model import format_si
from firmware_interface.model.units import significant
from firmware_interface.support.errors import warn
from station.cli.console import printable

if TYPE_CHECKING:
    from station.reconstruction import Diagnosis


def simulated_mark(simulated: bool) -> str:
    """Return the words that follow the name of anything simulated, with a space in front."""
    return " (simulated)" if simulated else ""


def warn_nothing_recorded(folder: Path) -> None:
    warn(
        f"Nothing was recorded, since {folder} has every point. "
        "Name another folder to measure again."
    )


def print_reconstruction(
    output: Path, count: int, start: float, rate: float, simulated: bool, diagnosis: "Diagnosis"
) -> None:
    """Print what was written, and how well the events determine it."""
    samples = f"{count:,} samples at {format_si(rate, 'Hz', 6)} from {start:.9g} s"
    lines = [f"Wrote     {output}: {samples}{simulated_mark(simulated)}"]
    if band := diagnosis.band:
        low, high = (format_si(edge, "Hz", 6) for edge in band)
        lines.append(f"Model     band-pass, from {low} to {high}")
    if diagnosis.model == "smooth":  # which has no Nyquist rate
        lines.append("Model     smooth, with no band edge")
    else:
        lines.append(
            f"Density   {significant(diagnosis.density, 3)} samples a Nyquist period; "
            f"the longest interval is {significant(diagnosis.longest_interval, 3)} periods"
        )
    lines.append(f"Residual  {significant(diagnosis.residual)} of the samples' norm")
    if counts := diagnosis.glitch_counts:
        lines.append("Glitches  " + ", ".join(f"{n:,} {cause}" for cause, n in counts.items()))
    if bounds := diagnosis.bounds:
        lines.append(
            f"Bounds    gamma(S) = {bounds.gamma:.4g}, norm of S = {bounds.norm:.4g}, "
            f"best relaxation {bounds.relaxation:.4g}"
        )
    print(printable("\n".join(lines)))
