"""A run's folder. Its recordings are the only memory of which points are done."""

from __future__ import annotations

import itertools
import json
import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from firmware_interface.model import Profile
from firmware_interface.model.profile import profile_in
from firmware_interface.model.raw import corrections
from firmware_interface.protocol import Identity
from firmware_interface.support.errors import InputError, warn
from firmware_interface.support.storage import keep_copy, whole_file
from station.plans.instruments import InstrumentReadings
from station.plans.plan import FORMAT, Plan, is_simulated
from station.plans.results import Results
from station.plans.rows import DECODED_FIGURES, Row, raw
from station.plans.sweeps import Point
from station.recording import Ending, Recording
from station.recording.chunks import MALFORMED, to_json

_STATE = "run.json"
_ROUNDING = timedelta(seconds=1)
_ADDRESSES = {"board", "generator"}


@dataclass(frozen=True)
class State:
    """What run.json holds. ``rows`` is None until the run is finished.

    ``identity`` is all that the board says about itself. The first release did not keep it.
    """

    setup: dict[str, Any]
    board: str
    started: datetime
    rows: tuple[Row, ...] | None = None
    identity: dict[str, Any] | None = None


class Folder:
    """The place of one run, which need not exist yet."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.table = path / "table.csv"
        self.report = path / "report.png"
        self.profile = path / "profile.toml"

    def profile_for(self, plan: Plan, point: Point) -> Path:
        """Return the file of the profile with which a point is measured."""
        if plan.calibrates_each:
            return self.path / "conditions" / f"{point.condition_number:02}" / self.profile.name
        return self.profile

    def state(self) -> State | None:
        """Return what run.json holds, or None if no run has begun here."""
        file = self.path / _STATE
        if not file.is_file():
            return None
        try:
            keys = json.loads(file.read_bytes())
            if keys["format"] == FORMAT:
                # The rows of the first release leave their channel to the setup.
                usual = {"channel": keys["setup"].get("channel", 0)}
                rows = keys["rows"] and tuple(Row(**usual | row) for row in keys["rows"])
                if rows and "corrected_for" not in keys["rows"][0]:
                    rows = self._labelled(rows)
                started = datetime.fromisoformat(keys["started"])
                identity = keys.get("identity") and dict(keys["identity"])
                return State(dict(keys["setup"]), str(keys["board"]), started, rows, identity)
        except MALFORMED as error:
            raise InputError(f"{file} is damaged ({error!s:.80}). Use another folder.") from error
        raise InputError(f"{file} is of a later format than {FORMAT}. Upgrade tem-station.")

    def _labelled(self, rows: Sequence[Row]) -> tuple[Row, ...]:
        """Say what rows are corrected for that were stored with no raw figures."""
        corrected_for = "what its lost profile had"
        with suppress(InputError):
            corrected_for = ", ".join(corrections(Profile.load(self.profile)))
        if corrected_for:
            return tuple(replace(row, corrected_for=corrected_for) for row in rows)
        return tuple(replace(row, **{raw(c): row[c] for c in DECODED_FIGURES}) for row in rows)

    def save(self, state: State) -> None:
        """Write run.json, whole or not at all."""
        keys = {"format": FORMAT, **asdict(state), "started": state.started.isoformat()}
        with whole_file(self.path / _STATE) as scratch, scratch.open("wb") as file:
            file.write(json.dumps(keys).encode())
            file.flush()
            os.fsync(file.fileno())  # a run is resumed after a power cut too

    def results(self) -> Results:
        """Return the results of the run that was finished here."""
        state = self.state()
        if state is None or state.rows is None:
            raise InputError(f"{self.path} holds no finished run. Name the folder of one.")
        bandwidth = state.setup["bandwidth"]
        return Results(self.path, state.board, state.started, state.rows, bandwidth=bandwidth)

    def require_same_plan(self, plan: Plan, force: bool = False) -> None:
        """Refuse a folder with another plan's run, and without ``force`` one with other files."""
        state = self.state()
        if state is None:
            if self.path.is_file():
                raise InputError(f"{self.path} holds something else. Name a new or empty folder.")
            if not force and any(self.path.glob("[!.]*")):
                raise InputError(
                    f"{self.path} holds something else. "
                    "Name a new or empty folder, or give --force."
                )
            return
        changed = {key for key, value in plan.setup.items() if state.setup.get(key) != value}
        # A port can get another name when it is plugged in again. A sim:// address is the board.
        if changed - _ADDRESSES or (
            changed and any(map(is_simulated, (plan.board, state.setup.get("board"))))
        ):
            raise InputError(
                f"{self.path} holds a run of a plan that differs in {', '.join(sorted(changed))}. "
                "Use another folder, or undo the change."
            )
        for key in sorted(changed):
            warn(f"The run in {self.path} began with the {key} at {state.setup.get(key)}.")

    def require_same_board(self, plan: Plan, board: Identity) -> None:
        """Refuse a board that says anything else of itself than the one on which the run began."""
        if (state := self.state()) is None:
            return
        identity, earlier = _plain(board), state.identity
        if earlier is None:
            earlier = {}
            with suppress(InputError):
                earlier = _plain(Recording(self.path / self.name_of(plan.points[0])).identity)
        if state.board != board.label:
            other = f"is {board.label}"
        elif changed := [key for key, value in earlier.items() if identity.get(key) != value]:
            other = f"announces another {changed[0]}"
        else:
            return
        raise InputError(
            f"The run in {self.path} began on {state.board}, but this board {other}. "
            "Connect that one, or name a new folder."
        )

    def begin(self, plan: Plan, board: Identity) -> None:
        """Start a run on this board, or make sure that it is the one to go on with."""
        self.require_same_board(plan, board)
        if (state := self.state()) and not board.serial:
            warn(
                f"The run in {self.path} goes on with a board that has no serial number, so it "
                "cannot be told from another of its kind. Make sure that it is the same."
            )
        if state is None:
            # In a folder taken by force, no profile may pass for this run's calibration.
            for path in {self.profile_for(plan, point) for point in plan.points}:
                _set_aside(path)
        state = state or State(plan.setup, board.label, datetime.now(UTC))
        self.save(replace(state, rows=None, identity=_plain(board)))
        (self.path / "points").mkdir(exist_ok=True)

    def keep_profile(self, profile: Profile) -> None:
        """Save the run's profile if it is not there yet. One that was edited stays as a copy."""
        if self.profile.is_file():
            with suppress(InputError):
                if Profile.load(self.profile) == profile:
                    return
            _set_aside(self.profile)
        profile.save(self.profile)

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Create the folder and keep other runs out. A run that never began leaves nothing."""
        new = [path for path in (self.path, *self.path.parents) if not path.exists()]
        self.path.mkdir(parents=True, exist_ok=True)
        lock = self.path / ".lock"
        with ExitStack() as held:
            # SQLite has the standard library's only lock that is portable and freed by a kill.
            try:
                holder = held.enter_context(closing(sqlite3.connect(lock, timeout=0)))
                holder.execute("PRAGMA journal_mode = OFF")
                holder.execute("BEGIN EXCLUSIVE")
            except sqlite3.Error as error:  # some network drives have no locks: do without
                if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                    raise InputError(
                        f"Another run is at work in {self.path}. Wait for it, or stop it."
                    ) from error
            try:
                yield
            finally:
                held.close()
                if not (self.path / _STATE).exists():
                    with suppress(OSError):
                        lock.unlink()
                        for path in new:
                            path.rmdir()

    def name_of(self, point: Point) -> str:
        """Return the path of a point's recording within the folder."""
        return f"points/{point.number:04}.mcap"

    def settings_for(
        self, point: Point, readings: InstrumentReadings, trouble: str
    ) -> dict[str, Any]:
        """Return what a point's recording keeps besides its events.

        Its stimulus and its run show that it belongs here. The instruments' readings, and any
        trouble with its calibration, are there for its rows.
        """
        state = self.state()
        settings = {"stimulus": point.stimulus, "run": state and state.started.isoformat()}
        if readings.values:
            settings["readings"] = asdict(readings)
        return settings | ({"trouble": trouble} if trouble else {})

    def pending(self, plan: Plan) -> list[Point]:
        """Return the points with no recording that ran to its end, is intact and is of this run."""
        state = self.state()
        paths = {self.profile_for(plan, point) for point in plan.points}
        profiles = {path: profile_in(path) for path in paths}

        def is_done(point: Point, state: State) -> bool:
            try:
                recording = Recording(self.path / self.name_of(point))
                if recording.ending != Ending() or not recording.complete:
                    return False
            except InputError:
                return False
            profile = profiles[self.profile_for(plan, point)]
            if other := _difference(recording, point, state, profile):
                warn(
                    f"{recording.path} is of another {other}. It moves to interrupted/, "
                    f"and point {point.number} is measured again."
                )
            return not other

        return [point for point in plan.points if not (state and is_done(point, state))]

    def path_for(self, point: Point) -> Path:
        """Return where to record a point. What an earlier try left there is moved aside."""
        path = self.path / self.name_of(point)
        if path.exists():
            aside = self.path / "interrupted"
            aside.mkdir(exist_ok=True)
            names = (aside / f"{path.stem}-{count}.mcap" for count in itertools.count(1))
            path.rename(next(name for name in names if not name.exists()))
        return path


def _set_aside(path: Path) -> None:
    if path.is_file():
        keep_copy(path)
        path.unlink()


def _difference(
    recording: Recording, point: Point, state: State, profile: Profile | None
) -> str | None:
    """Name what shows that a recording is not this point of this run, if anything does."""
    if recording.identity.label != state.board:
        return "board"
    if recording.settings.get("stimulus") != point.stimulus:
        return "setting"
    if profile and recording.profile != profile:
        return "profile"
    if "run" in recording.settings:
        return None if recording.settings["run"] == state.started.isoformat() else "run"
    return "run" if recording.started < state.started - _ROUNDING else None  # of the first release


def _plain(identity: Identity) -> dict[str, Any]:
    return dict(json.loads(to_json(identity.to_dict())))


def next_folder(plan: Plan) -> tuple[Folder, Results | None]:
    """Return the numbered folder that a plan is to fill, and the last finished run before it."""
    home = plan.path.with_name(f"{plan.path.stem}-runs") if plan.path else Path("runs")
    numbered = sorted((int(path.name), path) for path in home.glob("*") if path.name.isdecimal())
    folders = [Folder(path) for _, path in reversed(numbered)]
    chosen = Folder(home / f"{numbered[-1][0] + 1 if numbered else 1:03}")
    if folders:
        with suppress(InputError):
            state = folders[0].state()
            if state is None:
                folders[0].require_same_plan(plan)
            if state is None or (state.rows is None and state.setup == plan.setup):
                chosen = folders[0]
    for folder in folders:
        with suppress(InputError):
            return chosen, folder.results()
    return chosen, None
