"""``station interpolate``: point samples at uneven times to a waveform."""

from pathlib import Path
from typing import Any, cast

import typer

from station.cli import options as opt
from station.cli.summaries import print_reconstruction

_RESULT_SORT = "interpolation"


def command(
    points: Path = opt.argument(
        "POINTS.csv", "A table with a column of times, then one of values."
    ),
    bandwidth: float = opt.number(
        "--bandwidth", "HZ", "The signal's highest frequency.", default=...
    ),
    output: Path = opt.output("OUT", "The file to write: .csv, .npz, .mat or .wav."),
    rate: float | None = opt.RATE,
    method: str = opt.METHOD,
    iterations: int | None = opt.ITERATIONS,
    relaxation: str | None = opt.RELAXATION,
    tolerance: float | None = opt.TOLERANCE,
    initial: Path | None = opt.INITIAL,
    errors: str | None = opt.option(
        "--errors", "COLUMN", "The column that holds each value's standard deviation."
    ),
    sigma: bool = opt.SIGMA,
    channel: str | None = opt.CHANNEL,
    unit: str | None = opt.UNIT,
    force: bool = opt.FORCE,
) -> None:
    """Find the bandlimited signal through samples at uneven times.

    The times may come in any order, and values at one time are averaged. The method pocs is
    Groechenig's iteration.

    \b
    Example:
      station interpolate points.csv --bandwidth 4k -o even.csv --rate 16k
    """
    from firmware_interface.model import Waveform
    from firmware_interface.support.errors import collected_warnings, warn
    from firmware_interface.support.replacing import (
        note_result,
        require_replaceable,
        require_unread,
    )
    from firmware_interface.support.storage import require_other
    from station import files
    from station.reconstruction import interpolate
    from station.reconstruction.options import output_rate

    require_other(output, points)
    require_unread(output, [initial], force)
    require_replaceable(output, _RESULT_SORT, force)
    rate = output_rate(bandwidth, rate)
    if errors is None:
        samples = files.load_points(points, channel, unit)
        names = samples.names
    else:
        with collected_warnings():  # this first reading only learns the signal's name
            names = files.load_points(points, channel, unit).names
        if errors in names:
            raise typer.BadParameter(f"{errors!r} is the signal. Name the signal with --channel.")
        samples = files.load_points(points, [*names, errors], unit)
    if not samples.valid.all():
        warn(f"Points that are not valid are left out: {(~samples.valid).sum():,}.")
        samples = samples[samples.valid]
    error_values = None
    if errors is not None:
        error_values = samples.value[:, -1]
        samples = Waveform(samples.time, samples.value[:, :-1], simulated=samples.simulated)
    result = interpolate(
        samples.time,
        samples.value,
        bandwidth,
        rate=rate,
        method=method.lower(),
        iterations=iterations,
        relaxation=cast(Any, relaxation),
        tolerance=tolerance,
        initial=files.load_second(initial).waveform() if initial else None,
        errors=error_values,
    )
    named = Waveform(result.time, result.value, result.valid_by_signal, names, lambda: result.sigma)
    files.write_waveform(output, named.marked(samples.simulated), rate=rate, sigma=sigma)
    note_result(output, _RESULT_SORT)
    print_reconstruction(
        output, len(result), result.time[0], rate, samples.simulated, result.diagnosis
    )
