"""Reading a plan: the bench, and every point to be measured on it. No hardware is opened."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from calibration.schedule import Range
from firmware_interface.instruments.generators import Generator, is_board_stimulus
from firmware_interface.model import Profile
from firmware_interface.model.keys import as_flag, as_number, as_table, parse_toml, refuse_unknown
from firmware_interface.simulator.address import bench_at
from firmware_interface.support.errors import InputError
from firmware_interface.support.storage import StrPath, read_settings
from station.plans import sweeps, values
from station.plans.conditions import Condition, Control, read_conditions
from station.plans.floors import GeneratorPurity
from station.plans.sweeps import Point

FORMAT = 1  # the version of plan files, and of the folders that their runs fill
# These keys may stand only at the top of a plan, and not in a sweep.
_TOP_LEVEL_KEYS = (
    *("format", "board", "generator", "profile", "bandwidth"),
    *("calibrate", "channel", "full_scale", "conditions", "instruments"),
    *("generator_thd_db", "generator_noise_v"),
)
# V peak. A sweep may go on into overload, and a calibration must not follow it there.
_MAX_CALIBRATION_SWING = 1.0


@dataclass(frozen=True)
class Plan:
    """A checked plan: what to measure, and with which board and instruments.

    Attributes:
        path: The plan's file; None for a plan that a script made.
        profile: The circuit's parameters. If the plan calibrates, they are its starting values.
        calibration: The calibration's lowest and highest input in volts; None for no calibration.
        calibrates_each: Whether it calibrates under each condition, and not only under the first.
        channels: The channels to measure at each point, or with a mixing matrix the sources.
        full_scale: The peak amplitude that ENOB refers to; None for each tone's own.
        conditions: Every combination of the conditions' values. A plan that sets nothing has one
            combination, which is empty.
        controls: The instruments that are set or read.
        purity: What is known of the generator's own distortion and noise.
    """

    path: Path | None
    board: str
    generator: str | Generator
    profile: Profile
    bandwidth: float
    calibration: tuple[float, float] | None
    channels: tuple[int, ...]
    full_scale: float | None
    points: tuple[Point, ...]
    calibrates_each: bool
    conditions: tuple[Condition, ...]
    controls: tuple[Control, ...]
    purity: GeneratorPurity

    @property
    def setup(self) -> dict[str, Any]:
        """The settings that must be the same for a run to be resumed, as run.json stores them.

        Spec limits and the sweeps' names are not among them, so they may change.
        """
        generator = self.generator
        calibration: list[object] | None = None
        if self.calibration:
            calibration = list(self.calibration)
            if self.calibrates_each:
                calibration.append("each")
        return {
            "board": self.board,
            "generator": generator if isinstance(generator, str) else type(generator).__name__,
            "profile": self.profile.to_toml(),
            "bandwidth": self.bandwidth,
            "calibrate": calibration,
            "channel": list(self.channels) if len(self.channels) > 1 else self.channels[0],
            "sweep": [list(point.stimulus.values()) for point in self.points],
        }


def is_simulated(address: object) -> bool:
    """Return whether an address names a part of the bench that is simulated in this process."""
    return isinstance(address, str) and address.lower().startswith("sim:")


def read_plan(
    source: StrPath | Mapping[str, Any], instruments: Mapping[str, Any] | None = None
) -> Plan:
    """Return the plan in a TOML file or in a mapping, with a script's instruments by name."""
    if isinstance(source, Mapping):
        return _parse_plan(source, None, instruments or {})
    text = read_settings(source, "plan")
    try:
        example = """frequency = "1k" or profile = 'C:\\lab\\board.toml'"""
        return _parse_plan(parse_toml(text, example), Path(source), instruments or {})
    except InputError as error:
        raise InputError(f"{source}: {error}") from error


def _parse_plan(keys: Mapping[str, Any], path: Path | None, instruments: Mapping[str, Any]) -> Plan:
    """Check a plan's keys, and return it. Every mistake raises an `InputError` that names it."""
    table = as_table("The plan", keys)
    version = as_number("format", table.get("format", FORMAT))
    if version != FORMAT:
        raise InputError(
            f"The plan has format {version:g}, and this version reads {FORMAT}. "
            "Upgrade tem-station."
        )
    if not table or "kind" in table:
        raise InputError(
            f"This is {'a profile' if table else 'empty'}, not a plan. "
            "'station run --example' prints one to start from."
        )
    refuse_unknown(table, [*_TOP_LEVEL_KEYS, "sweep", *sweeps.SWEEP_KEYS])
    tables = _sweep_tables(table)
    _refuse_misplaced_keys(table)
    board = _read_address(table, "board")
    generator = checked_generator(table, board)
    profile = _read_profile(table, board, path.parent if path else Path())
    if "bandwidth" not in table and profile.bandwidth is None:
        raise InputError("Neither the plan nor its profile has a bandwidth. Add one in Hz.")
    bandwidth = values.positive_number("bandwidth", table.get("bandwidth", profile.bandwidth))
    conditions, controls = read_conditions(table, instruments)
    points = sweeps.points_of(tables, table, bandwidth, conditions)
    channels = _read_channels(table.get("channel", 0), profile.mixing_matrix.shape[1])
    calibrate, calibrates_each = _split_calibrate_key(table.get("calibrate", False))
    calibration = _calibration_range(calibrate, points, profile, channels)
    full_scale = table.get("full_scale")
    if full_scale is not None:
        full_scale = values.positive_number("full_scale", full_scale)
    return Plan(
        path=path,
        board=board,
        generator=generator,
        profile=profile,
        bandwidth=bandwidth,
        calibration=calibration,
        channels=channels,
        full_scale=full_scale,
        points=points,
        calibrates_each=calibrates_each,
        conditions=conditions,
        controls=controls,
        purity=generator_purity(table, generator),
    )


def _refuse_misplaced_keys(table: dict[str, Any]) -> None:
    """Refuse a plan's key that was written below a heading, so that TOML put it in that table."""
    for heading in ("conditions", "instruments"):
        names = as_table(heading, table.get(heading, {})).keys()
        if misplaced := names & {*_TOP_LEVEL_KEYS, *sweeps.SWEEP_KEYS}:
            raise InputError(
                f"{min(misplaced)} stands among the {heading}. Move it above their heading, or if "
                "it is one of them give it another name."
            )


def generator_purity(table: Mapping[str, Any], generator: str | Generator) -> GeneratorPurity:
    """Return what a plan's keys say of its generator."""
    thd_db = table.get("generator_thd_db")
    if thd_db is not None:
        thd_db = as_number("generator_thd_db", thd_db)
        if thd_db >= 0:
            raise InputError(f"The generator's THD is {thd_db:g} dB. Give it below zero, like -80.")
    noise = table.get("generator_noise_v")
    if noise is not None:
        noise = values.positive_number("generator_noise_v", noise)
    return GeneratorPurity(thd_db, noise, is_ideal=is_simulated(generator))


def _split_calibrate_key(entry: object) -> tuple[object, bool]:
    """Return the flag or the table of volts in ``calibrate``, and whether it says ``each``."""
    if isinstance(entry, str) and entry.strip().lower() == "each":
        return True, True
    if not isinstance(entry, Mapping):
        return entry, False
    table = as_table("calibrate", entry)
    refuse_unknown(table, ["lowest", "limit", "each"], " in calibrate")
    is_for_each = as_flag("calibrate.each", table.pop("each", False))
    return table or True, is_for_each


def _read_channels(entry: object, channel_count: int) -> tuple[int, ...]:
    """Return the channels that a number, a list or "all" names, in rising order."""
    if isinstance(entry, str) and entry.strip().lower() == "all":
        return tuple(range(channel_count))
    listed = entry if isinstance(entry, list | tuple | range) else [entry]
    if not listed or (isinstance(entry, str) and not entry.strip().isdecimal()):
        raise InputError(f'channel is {entry!r:.40}. Give a number, a list like [0, 2], or "all".')
    return tuple(
        sorted({values.whole_number("channel", number, 0, channel_count - 1) for number in listed})
    )


def _sweep_tables(table: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the plan's sweeps. With no ``[[sweep]]`` there is one, which has no keys itself."""
    entry = table.get("sweep", {})
    listed = entry if isinstance(entry, list) else [entry]
    tables = [as_table("A sweep", sweep) for sweep in listed]
    if not tables:
        raise InputError("The list of sweeps is empty. Add one with amplitude and frequency.")
    for sweep in tables:
        if misplaced := sweep.keys() & _TOP_LEVEL_KEYS:
            raise InputError(
                f"{min(misplaced)} stands in a sweep. Move it above the plan's first [table]."
            )
    return tables


def _read_address(table: dict[str, Any], key: str) -> str:
    address = table.get(key)
    if not isinstance(address, str) or not address.strip():
        raise InputError(
            f'The plan names no {key}. Add its address above the first [table]: {key} = "..." '
            "('station devices' lists them, and sim:// is the simulated one)."
        )
    return address.strip()


def checked_generator(table: dict[str, Any], board: str) -> str | Generator:
    """Return a plan's generator, if it can be wired to this board. Nothing is opened."""
    generator = table.get("generator")
    if isinstance(generator, Generator):
        return generator
    address = _read_address(table, "generator")
    if is_board_stimulus(address):
        return address
    if is_simulated(address) != is_simulated(board):
        raise InputError(
            f"The generator {address} cannot be wired to the board {board}. Use sim:// for both, "
            "or for neither; 'station simulate --serve' prints two addresses that belong together."
        )
    if not is_simulated(address):
        from firmware_interface.instruments.instrument import Instrument

        Instrument(address)  # this checks the address, and opens nothing
    return address


def _read_profile(table: dict[str, Any], board: str, folder: Path) -> Profile:
    """Return the plan's profile, or a simulated board's own. A file is relative to ``folder``."""
    profile = table.get("profile")
    if isinstance(profile, str | Path):
        profile = Profile.load(folder / Path(profile).expanduser())
    elif profile is not None and not isinstance(profile, Profile):
        try:
            profile = Profile.from_dict(profile)
        except InputError as error:
            raise InputError(f"In [profile]: {error}") from error
    if is_simulated(board):
        announced = bench_at(board, profile).nominal
        return profile or announced
    if profile is None:
        raise InputError(
            'The plan names no profile. Add profile = "board.toml", or a [profile] table.'
        )
    return profile


def _calibration_range(
    entry: object, points: Sequence[Point], profile: Profile, channels: Sequence[int]
) -> tuple[float, float] | None:
    """Return the lowest and the highest input of the plan's calibration, if it has one."""
    if isinstance(entry, Mapping):
        if "limit" not in entry:
            raise InputError("calibrate has no limit. Give the highest input in volts.")
        highest = as_number("calibrate.limit", entry["limit"])
        lowest = as_number("calibrate.lowest", entry.get("lowest", -highest))
        values.require_plausible(max(abs(lowest), abs(highest)))
    elif as_flag("calibrate", entry):
        # The board is never given more than the plan's own points give it.
        low = min(point.offset - point.swing for point in points)
        high = max(point.offset + point.swing for point in points)
        middle = (low + high) / 2
        lowest, highest = (
            max(low, middle - _MAX_CALIBRATION_SWING),
            min(high, middle + _MAX_CALIBRATION_SWING),
        )
    else:
        return None
    if profile.mixing is not None:
        raise InputError(
            "A plan calibrates one channel for each source, and this profile mixes them. "
            "Calibrate with 'station calibrate', and name the result as the plan's profile."
        )
    for channel in channels:  # this refuses what cannot be calibrated
        Range.allowed(profile.channels[channel], highest, lowest)
    return lowest, highest
