"""``station reconstruct``: events to a waveform, for one file or many."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from firmware_interface.model import format_si
from firmware_interface.support.errors import StationError, warn
from firmware_interface.support.replacing import require_unread
from station.cli import options as opt
from station.cli.console import printable, progress_bar, tell
from station.cli.file_options import Reading, reading_options
from station.cli.summaries import print_reconstruction

if TYPE_CHECKING:
    from station.convert.reconstruction import Conversion


@reading_options
def command(
    files: list[Path] = opt.argument("FILE", "One or more recordings, or other files of events."),
    output: Path = opt.output(
        "OUT", "The file to write (.csv, .npz, .mat or .wav), or a folder if there are several."
    ),
    profile: Path | None = opt.PROFILE,
    bandwidth: str | None = opt.option(
        "--bandwidth",
        "HZ|auto",
        "The input's highest frequency. auto finds it from the events. [default: the profile's "
        "bandwidth]",
        callback=opt.parse_number_or_auto,
    ),
    band: str | None = opt.option(
        "--band",
        "LOW:HIGH",
        "The input's band, if it does not start at zero, such as 39k:41k. The event rate that is "
        "needed then depends only on the band's width.",
        callback=opt.parse_band_option,
    ),
    model: str | None = opt.option(
        "--model",
        "bandlimited|smooth",
        "What is assumed of the input. smooth is for a signal with no band edge, such as an ECG.",
    ),
    rate: float | None = opt.RATE,
    method: str = opt.METHOD,
    iterations: int | None = opt.ITERATIONS,
    relaxation: str | None = opt.RELAXATION,
    tolerance: float | None = opt.TOLERANCE,
    initial: Path | None = opt.INITIAL,
    sigma: bool = opt.SIGMA,
    first_edge: str | None = opt.FIRST_EDGE,
    bounds: bool = opt.flag(
        "--bounds",
        "For a short record, also print the extreme singular values of the sampling operator S, "
        "and the best --relaxation.",
    ),
    format: str | None = opt.option(
        "--format",
        "npz|csv|mat|wav",
        "The format of the files, if the output is a folder. [default: npz]",
    ),
    scheduler: str | None = opt.option(
        "--scheduler",
        "ADDRESS",
        "Share the files among the workers of this Dask cluster. The output must be a folder.",
    ),
    force: bool = opt.FORCE,
    *,
    reading: Reading,
) -> None:
    """Reconstruct a board's input from its events.

    A recording may be of any length, since it is never in memory whole. Several files are shared
    among the cores. Warnings say where the events do not determine the signal, or do not fit the
    profile.

    In the summary, Density is the number of samples (one for each interval between events) in a
    Nyquist period, and must be above 1. Residual is the part of those samples that the result
    does not explain. Good to is the estimated error of the result.

    \b
    Example:
      station reconstruct run.mcap -o input.wav --rate 48k
      station reconstruct edges.csv -o input.npz --profile board.toml --method pocs --iterations 10
      station reconstruct echo.mcap -o echo.wav --band 39k:41k
      station reconstruct monday.mcap tuesday.mcap -o results --format csv
    """
    from firmware_interface.model import Profile
    from station.convert.batch import FORMATS, outputs_of, reconstruct_files
    from station.convert.reconstruction import reconstruct_file
    from station.files import load_second
    from station.reconstruction.methods import Settings
    from station.reconstruction.model_options import checked_model

    to_folder = len(files) > 1 or output.is_dir() or not output.suffix
    if to_folder and output.suffix.lower()[1:] in FORMATS and not output.is_dir():
        raise typer.BadParameter(f"Several files need a folder, not {output}.", param_hint="-o")
    if not to_folder and (format or scheduler):
        raise typer.BadParameter("--format and --scheduler need a folder.", param_hint="-o")
    options: dict[str, Any] = {
        "method": method.lower(),
        "iterations": iterations,
        "relaxation": relaxation,
        "tolerance": tolerance,
    }
    Settings(**options)  # so a wrong option is reported once, before any file is read
    model = model and model.lower()
    checked_model(model, band, bandwidth)
    format = (format or FORMATS[0]).lower()
    outputs = list(outputs_of(files, output, format).values()) if to_folder else [output]
    for path in outputs:
        require_unread(path, [initial, profile], force)
    options |= {
        "band": band,
        "bandwidth": bandwidth,
        "bounds": bounds,
        "first_edge": first_edge and first_edge.lower(),
        "force": force,
        "initial": initial and load_second(initial).waveform(),
        "model": model,
        "rate": rate,
        "reading": reading,
        "sigma": sigma,
    }
    board_profile = None if profile is None else Profile.load(profile)
    with progress_bar() as progress:
        if to_folder:
            options |= {"format": format, "scheduler": scheduler}
            results = reconstruct_files(files, output, board_profile, progress=progress, **options)
        else:
            results = [
                reconstruct_file(files[0], output, board_profile, progress=progress, **options)
            ]
    for result in results:
        _print_result(result, to_folder)
        if bandwidth == "auto" and result.diagnosis and result.diagnosis.bandwidth:
            print(f"Bandwidth {format_si(result.diagnosis.bandwidth, 'Hz')}, found from the events")
    if failed := sum(result.error is not None for result in results):
        raise StationError(f"{failed} of {len(results)} files failed. Mend them and run again.")


def _print_result(result: "Conversion", is_one_of_many: bool) -> None:
    prefix = f"{result.source.name}: " if is_one_of_many else ""
    if result.diagnosis is None:
        tell(f"Error: {prefix}{result.error}")
        return
    if is_one_of_many:
        print(printable(f"Read      {result.source}"))
    print_reconstruction(
        result.output, result.count, result.start, result.rate, result.simulated, result.diagnosis
    )
    if accuracy := result.good_to:
        figure = f"{format_si(accuracy.volts, 'V', 2)} rms"
        if accuracy.snr_db > 0:
            figure = f"{accuracy.snr_db:.0f} dB, {figure}"
        basis = (
            "with the calibration's own error" if accuracy.calibrated else "if the profile is exact"
        )
        duration = format_si(accuracy.seconds, "s", 2)
        print(f"Good to   {figure} over the first {duration}, {basis}")
    for message in result.diagnosis.warnings:
        warn(prefix + message)
