"""A plan: the bench, and every point to be measured on it. It is checked with no hardware."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from calibration.schedule import Range
from firmware_interface.instruments.generators import Generator, is_own
from firmware_interface.model import Profile
from firmware_interface.model.keys import as_flag, as_number, as_table, parse_toml, refuse_unknown
from firmware_interface.simulator.address import bench_at
from firmware_interface.support.errors import InputError
from firmware_interface.support.storage import StrPath, read_settings
from station.plans import sweeps, values
from station.plans.conditions import Condition, Control, read_conditions
from station.plans.floors import GeneratorPurity
from station.plans.sweeps import Point

FORMAT = 1  # of plans and of the folders that their runs fill
_OWN_KEYS = (
    *("format", "board", "generator", "profile", "bandwidth"),
    *("calibrate", "channel", "full_scale", "conditions", "instruments"),
    *("generator_thd_db", "generator_noise_v"),
)
_MOST_SWING = 1.0  # V peak in a calibration, since a sweep may go on into overload


@dataclass(frozen=True)
class Plan:
    """What to measure, and on what.

    Attributes:
        path: The plan's file; None for one that a script made.
        profile: The nominal one if the plan calibrates.
        calibration: The lowest and highest input of a calibration in volts; None for none.
        calibrates_each: Whether it calibrates under each condition, and not only under the first.
        channels: The channels to measure at each point, or with a mixing matrix the sources.
        full_scale: The peak amplitude that ENOB refers to; None for each tone's own.
        conditions: Every combination of them. A plan that sets nothing has one, which is empty.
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
        """What must be the same for a run to be resumed. Limits and names may change."""
        generator = self.generator
        calibration: list[object] | None = None
        if self.calibration:
            calibration = [*self.calibration, *(["each"] if self.calibrates_each else [])]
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
    """Whether an address names a part of the bench that is simulated in this process."""
    return isinstance(address, str) and address.lower().startswith("sim:")


def read_plan(
    source: StrPath | Mapping[str, Any], instruments: Mapping[str, Any] | None = None
) -> Plan:
    """Return the plan in a TOML file or in a mapping, with a script's instruments by name."""
    if isinstance(source, Mapping):
        return _plan(source, None, instruments or {})
    text = read_settings(source, "plan")
    try:
        example = """frequency = "1k" or profile = 'C:\\lab\\board.toml'"""
        return _plan(parse_toml(text, example), Path(source), instruments or {})
    except InputError as error:
        raise InputError(f"{source}: {error}") from error


def _plan(keys: Mapping[str, Any], path: Path | None, instruments: Mapping[str, Any]) -> Plan:
    table = as_table("The plan", keys)
    if (found := as_number("format", table.get("format", FORMAT))) != FORMAT:
        raise InputError(
            f"The plan has format {found:g}, and this version reads {FORMAT}. Upgrade tem-station."
        )
    if not table or "kind" in table:
        raise InputError(
            f"This is {'a profile' if table else 'empty'}, not a plan. "
            "'station run --example' prints one to start from."
        )
    refuse_unknown(table, [*_OWN_KEYS, "sweep", *sweeps.KEYS])
    tables = _sweep_tables(table)
    _refuse_strays(table)
    board = _address(table, "board")
    generator = checked_generator(table, board)
    profile = _profile(table, board, path.parent if path else Path())
    if "bandwidth" not in table and profile.bandwidth is None:
        raise InputError("Neither the plan nor its profile has a bandwidth. Add one in Hz.")
    bandwidth = values.positive("bandwidth", table.get("bandwidth", profile.bandwidth))
    conditions, controls = read_conditions(table, instruments)
    points = sweeps.points_of(tables, table, bandwidth, conditions)
    channels = _channels(table.get("channel", 0), profile.mixing_matrix.shape[1])
    calibrate, calibrates_each = _when_to_calibrate(table.get("calibrate", False))
    full_scale = table.get("full_scale")
    return Plan(
        path=path,
        board=board,
        generator=generator,
        profile=profile,
        bandwidth=bandwidth,
        calibration=_calibration(calibrate, points, profile, channels),
        channels=channels,
        full_scale=None if full_scale is None else values.positive("full_scale", full_scale),
        points=points,
        calibrates_each=calibrates_each,
        conditions=conditions,
        controls=controls,
        purity=generator_purity(table, generator),
    )


def _refuse_strays(table: dict[str, Any]) -> None:
    """Refuse a key of the plan that TOML has put into the table under whose heading it stands."""
    for heading in ("conditions", "instruments"):
        names = as_table(heading, table.get(heading, {})).keys()
        for key in sorted(names & {*_OWN_KEYS, *sweeps.KEYS}):
            raise InputError(
                f"{key} stands among the {heading}. Move it above their heading, or if it is one "
                "of them give it another name."
            )


def generator_purity(table: Mapping[str, Any], generator: str | Generator) -> GeneratorPurity:
    """Return what a plan's keys say of its generator."""
    thd_db, noise = table.get("generator_thd_db"), table.get("generator_noise_v")
    if thd_db is not None and (thd_db := as_number("generator_thd_db", thd_db)) >= 0:
        raise InputError(f"The generator's THD is {thd_db:g} dB. Give it below zero, like -80.")
    if noise is not None:
        noise = values.positive("generator_noise_v", noise)
    return GeneratorPurity(thd_db, noise, is_ideal=is_simulated(generator))


def _when_to_calibrate(given: object) -> tuple[object, bool]:
    """Split ``calibrate`` into its range or its flag, and whether it is for each condition."""
    if isinstance(given, str) and given.strip().lower() == "each":
        return True, True
    if not isinstance(given, Mapping):
        return given, False
    table = as_table("calibrate", given)
    refuse_unknown(table, ["lowest", "limit", "each"], " in calibrate")
    is_for_each = as_flag("calibrate.each", table.pop("each", False))
    return table or True, is_for_each


def _channels(given: object, count: int) -> tuple[int, ...]:
    """Return the channels that a number, a list or "all" names, in rising order."""
    if isinstance(given, str) and given.strip().lower() == "all":
        return tuple(range(count))
    listed = given if isinstance(given, list | tuple | range) else [given]
    if not listed or (isinstance(given, str) and not given.strip().isdecimal()):
        raise InputError(f'channel is {given!r:.40}. Give a number, a list like [0, 2], or "all".')
    return tuple(sorted({values.whole("channel", number, 0, count - 1) for number in listed}))


def _sweep_tables(table: dict[str, Any]) -> list[dict[str, Any]]:
    given = table.get("sweep", {})
    tables = [as_table("A sweep", own) for own in (given if isinstance(given, list) else [given])]
    if not tables:
        raise InputError("The list of sweeps is empty. Add one with amplitude and frequency.")
    for own in tables:
        for key in own.keys() & _OWN_KEYS:
            raise InputError(f"{key} stands in a sweep. Move it above the plan's first [table].")
    return tables


def _address(table: dict[str, Any], key: str) -> str:
    address = table.get(key)
    if not isinstance(address, str) or not address.strip():
        raise InputError(
            f'The plan names no {key}. Add its address above the first [table]: {key} = "..." '
            "('station devices' lists them, and sim:// is the simulated one)."
        )
    return address.strip()


def checked_generator(table: dict[str, Any], board: str) -> str | Generator:
    """Return a plan's generator, if it can be wired to this board. Nothing is opened."""
    if isinstance(own := table.get("generator"), Generator):
        return own
    address = _address(table, "generator")
    if is_own(address):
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


def _profile(table: dict[str, Any], board: str, folder: Path) -> Profile:
    given = table.get("profile")
    if isinstance(given, str | Path):
        given = Profile.load(folder / Path(given).expanduser())
    elif given is not None and not isinstance(given, Profile):
        try:
            given = Profile.from_dict(given)
        except InputError as error:
            raise InputError(f"In [profile]: {error}") from error
    if is_simulated(board):
        announced = bench_at(board, given).nominal
        return given or announced
    if given is None:
        raise InputError(
            'The plan names no profile. Add profile = "board.toml", or a [profile] table.'
        )
    return given


def _calibration(
    given: object, points: Sequence[Point], profile: Profile, channels: Sequence[int]
) -> tuple[float, float] | None:
    """Return the lowest and the highest input of the plan's calibration, if it has one."""
    if isinstance(given, Mapping):
        if "limit" not in given:
            raise InputError("calibrate has no limit. Give the highest input in volts.")
        limit = as_number("calibrate.limit", given["limit"])
        lowest = as_number("calibrate.lowest", given.get("lowest", -limit))
        values.require_plausible(max(abs(lowest), abs(limit)))
    elif as_flag("calibrate", given):
        # The board is never given more than the plan's own points give it.
        low = min(point.offset - point.swing for point in points)
        high = max(point.offset + point.swing for point in points)
        middle = (low + high) / 2
        lowest, limit = max(low, middle - _MOST_SWING), min(high, middle + _MOST_SWING)
    else:
        return None
    if profile.mixing is not None:
        raise InputError(
            "A plan calibrates one channel for each source, and this profile mixes them. "
            "Calibrate with 'station calibrate', and name the result as the plan's profile."
        )
    for channel in channels:  # this refuses what cannot be calibrated
        Range.allowed(profile.channels[channel], limit, lowest)
    return lowest, limit
