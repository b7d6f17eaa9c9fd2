"""``station simulate``: a simulated board for other programs, or its events in a file."""

from enum import StrEnum
from pathlib import Path

import typer

from firmware_interface.simulator.settings import FAULTS
from firmware_interface.support.replacing import require_unread
from firmware_interface.support.storage import require_other
from station.cli import options as opt
from station.cli.console import printable, progress_bar, tell


class Link(StrEnum):
    PTY = "pty"
    TCP = "tcp"


def command(
    profile: Path | None = opt.PROFILE,
    input: str | None = opt.option(
        "--input",
        "SIGNAL",
        "The board's input: a WAV or waveform file, or one or more of sine:HZ:PEAK, "
        "tones:TOP_HZ:PEAK, noise:TOP_HZ:RMS, band:LOW_HZ:TOP_HZ:PEAK, beats:HZ:PEAK, "
        "chirp:FROM_HZ:TO_HZ:PEAK and dc:VOLTS, joined by +. [default: five tones]",
    ),
    channel: str | None = opt.option("--channel", "NAME", "The signal to take from an input file."),
    sample_rate: float | None = opt.SAMPLE_RATE,
    unit: str | None = opt.UNIT,
    serve: Link | None = opt.option(
        "--serve",
        None,
        "Act as a live board, on a virtual serial port (pty) or a loopback port (tcp).",
    ),
    output: Path | None = opt.output(
        "FILE", "Write a recording (.mcap) or an events file (.csv).", default=None
    ),
    seconds: float | None = opt.duration(
        "--seconds",
        "How much to write [default: the input file's length, or 1]; or how long to serve.",
    ),
    tick: float | None = opt.number("--tick", "SECONDS", "The timer's period. [default: 1n]"),
    jitter: float | None = opt.number("--jitter", "SECONDS", "RMS noise on each timestamp."),
    threshold_noise: float | None = opt.number(
        "--threshold-noise", "FRACTION", "RMS noise on the threshold."
    ),
    mismatch: float | None = opt.number(
        "--mismatch",
        "FRACTION",
        "How far the circuit's true values may be off those of the profile.",
    ),
    channels: int | None = opt.option(
        "--channels", "N", "Simulate this many copies of the profile's circuit."
    ),
    crosstalk: float | None = opt.number(
        "--crosstalk", "FRACTION", "The share of each neighbour's input that a channel sees."
    ),
    dead: str | None = opt.option("--dead", "N,N", "The channels that never fire."),
    clock_ppm: float | None = opt.number(
        "--clock-ppm", "PPM", "The error of the timer's frequency. Positive is fast."
    ),
    reference: float | None = opt.number(
        "--reference",
        "HZ",
        "Also send the input, sampled at this rate. "
        "[default: 10 times the bandwidth in a recording, otherwise none]",
    ),
    seed: int = opt.SEED,
    fault: list[str] | None = opt.option(
        "--fault",
        "NAME=N",
        "A fault to cause. flip, drop and insert spoil one byte in every N. overflow, silence, "
        "unplug and reboot happen N seconds into the first run. May be repeated.",
    ),
    outage: float | None = opt.duration(
        "--outage", "How long a --fault that happens once lasts. [default: 1]"
    ),
    force: bool = opt.FORCE,
) -> None:
    """Simulate a board: serve it in real time, or write its events to a file.

    With --serve, the first line printed is the board's address, the second that of a signal
    generator wired to its input, and the third that of an oscilloscope on its input and its pins.
    It runs until Ctrl-C. The board's clock and the signal start at zero with each acquisition.
    Without --profile the board is that of sim://asdm.

    \b
    Example:
      station simulate --profile board.toml --input sine:1k:0.5 --serve pty
      station simulate --profile board.toml --input speech.wav -o events.csv
    """
    if (serve is None) == (output is None):
        raise typer.BadParameter("Give either --serve pty|tcp or -o FILE.")
    options: dict[str, str | float | None] = {
        "tick": tick,
        "jitter": jitter,
        "threshold_noise": threshold_noise,
        "mismatch": mismatch,
        "channels": channels,
        "crosstalk": crosstalk,
        "dead": dead,
        "clock_ppm": clock_ppm,
        "reference": reference,
        "seed": seed,
        "outage": outage,
        **dict(map(_parse_fault, fault or ())),
    }

    from station.convert import simulation

    if reference is None and not (output and simulation.is_recording_name(output)):
        options["reference"] = 0
    options["clock"] = "real" if serve else "virtual"
    settings = {name: value for name, value in options.items() if value is not None}
    if output and input:
        require_other(output, Path(input))
    require_unread(output, [profile], force)
    bench = simulation.build_bench(
        profile, input, settings, channel=channel, sample_rate=sample_rate, unit=unit
    )
    if output:
        with progress_bar() as progress:
            run = simulation.write(bench, output, seconds, progress, force)
        print(printable(f"Wrote {run.events:,} simulated events in {run.now:.6g} s to {output}"))
    else:
        simulation.serve(bench, str(serve), _announce, seconds)


def _parse_fault(text: str) -> tuple[str, str]:
    name, _, value = (word.strip() for word in text.partition("="))
    if name not in FAULTS or not value:
        raise typer.BadParameter(
            f"{text!r} is not NAME=N with one of {', '.join(FAULTS)}.", param_hint="--fault"
        )
    return name, value


def _announce(board: str, generator: str, oscilloscope: str) -> None:
    print(board, generator, oscilloscope, sep="\n", flush=True)
    tell(f"Serving a simulated board. Try 'station acquire {board} -o run.mcap'. Ctrl-C ends it.")
