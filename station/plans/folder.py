"""A run's folder: its state, its lock, and which of its points are still to be recorded.

The folder holds run.json, the profile, a recording of each point in points/, and at the end the
table and the report. No list of finished points is kept. A point is done if its recording is
complete and belongs to this run, so an interruption at any moment leaves nothing inconsistent.
"""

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
from station.plans.rows import DECODED_FIGURES, Row, raw_column
from station.plans.sweeps import Point
from station.recording import Ending, Recording
from station.recording.chunks import MALFORMED, to_json

_STATE_FILE = "run.json"
_START_TOLERANCE = timedelta(seconds=1)  # for the rounding of a recording's stored start
_ADDRESS_KEYS = {"board", "generator"}


@dataclass(frozen=True)
class State:
    """What run.json holds. The fields' names are the file's keys.

    Attributes:
        setup: The `Plan.setup` with which the run began.
        board: The board's name and serial number.
        rows: The table; None until the run is finished.
        identity: All that the board announces about itself; None in the first release's folders.
    """

    setup: dict[str, Any]
    board: str
    started: datetime
    rows: tuple[Row, ...] | None = None
    identity: dict[str, Any] | None = None


class Folder:
    """The folder of one run, which need not exist yet."""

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
        file = self.path / _STATE_FILE
        if not file.is_file():
            return None
        try:
            keys = json.loads(file.read_bytes())
            if keys["format"] == FORMAT:
                return self._parse_state(keys)
        except MALFORMED as error:
            raise InputError(f"{file} is damaged ({error!s:.80}). Use another folder.") from error
        raise InputError(f"{file} is of a later format than {FORMAT}. Upgrade tem-station.")

    def _parse_state(self, keys: dict[str, Any]) -> State:
        # The first release stored the channel only in the setup, and no raw figures.
        defaults = {"channel": keys["setup"].get("channel", 0)}
        rows = keys["rows"] and tuple(Row(**defaults | row) for row in keys["rows"])
        if rows and "corrected_for" not in keys["rows"][0]:
            rows = self._upgrade_rows(rows)
        started = datetime.fromisoformat(keys["started"])
        identity = keys.get("identity") and dict(keys["identity"])
        return State(dict(keys["setup"]), str(keys["board"]), started, rows, identity)

    def _upgrade_rows(self, rows: Sequence[Row]) -> tuple[Row, ...]:
        """Complete rows that were stored with no raw figures.

        If the run's profile corrects anything, the rows say what, and their raw figures stay
        unknown. Otherwise the raw figures equal the stored ones.
        """
        corrected_for = "what its lost profile had"
        with suppress(InputError):
            corrected_for = ", ".join(corrections(Profile.load(self.profile)))
        if corrected_for:
            return tuple(replace(row, corrected_for=corrected_for) for row in rows)
        return tuple(
            replace(row, **{raw_column(figure): row[figure] for figure in DECODED_FIGURES})
            for row in rows
        )

    def save(self, state: State) -> None:
        """Write run.json, whole or not at all."""
        keys = {"format": FORMAT, **asdict(state), "started": state.started.isoformat()}
        with whole_file(self.path / _STATE_FILE) as scratch, scratch.open("wb") as file:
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
        # A port can get another name when it is plugged in again, so a real address may change.
        # A sim:// address defines the simulated board, so it may not.
        is_simulation = is_simulated(plan.board) or is_simulated(state.setup.get("board"))
        may_change = set() if is_simulation else _ADDRESS_KEYS
        if changed - may_change:
            raise InputError(
                f"{self.path} holds a run of a plan that differs in {', '.join(sorted(changed))}. "
                "Use another folder, or undo the change."
            )
        for key in sorted(changed):
            warn(f"The run in {self.path} began with the {key} at {state.setup.get(key)}.")

    def require_same_board(self, plan: Plan, board: Identity) -> None:
        """Refuse a board whose identity differs from that of the one on which the run began."""
        state = self.state()
        if state is None:
            return
        earlier = state.identity
        if earlier is None:  # the first release kept it only in the recordings
            earlier = {}
            with suppress(InputError):
                first_recording = Recording(self.path / self.recording_name(plan.points[0]))
                earlier = _as_stored(first_recording.identity)
        identity = _as_stored(board)
        if state.board != board.label:
            difference = f"is {board.label}"
        elif changed := [key for key, value in earlier.items() if identity.get(key) != value]:
            difference = f"announces another {changed[0]}"
        else:
            return
        raise InputError(
            f"The run in {self.path} began on {state.board}, but this board {difference}. "
            "Connect that one, or name a new folder."
        )

    def begin(self, plan: Plan, board: Identity) -> None:
        """Start a run on this board, or resume one after checking that the board is the same."""
        self.require_same_board(plan, board)
        state = self.state()
        if state and not board.serial:
            warn(
                f"The run in {self.path} goes on with a board that has no serial number, so it "
                "cannot be told from another of its kind. Make sure that it is the same."
            )
        if state is None:
            # In a folder taken by force, no profile may pass for this run's calibration.
            for path in {self.profile_for(plan, point) for point in plan.points}:
                _set_aside(path)
            state = State(plan.setup, board.label, datetime.now(UTC))
        self.save(replace(state, rows=None, identity=_as_stored(board)))
        (self.path / "points").mkdir(exist_ok=True)

    def keep_profile(self, profile: Profile) -> None:
        """Save the run's profile. If another is there, such as an edited one, keep a copy of it."""
        if self.profile.is_file():
            with suppress(InputError):
                if Profile.load(self.profile) == profile:
                    return
            _set_aside(self.profile)
        profile.save(self.profile)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Create the folder and keep other runs out. If the run never begins, remove it again."""
        created = [path for path in (self.path, *self.path.parents) if not path.exists()]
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
                if not (self.path / _STATE_FILE).exists():
                    with suppress(OSError):
                        lock.unlink()
                        for path in created:
                            path.rmdir()

    def recording_name(self, point: Point) -> str:
        """Return the path of a point's recording within the folder."""
        return f"points/{point.number:04}.mcap"

    def settings_for(
        self, point: Point, readings: InstrumentReadings, trouble: str
    ) -> dict[str, Any]:
        """Return the settings that a point's recording stores besides its events.

        The stimulus and the run's start show that the recording belongs here. The instruments'
        readings, and any ``trouble`` with the calibration, go into the point's rows.
        """
        state = self.state()
        settings = {"stimulus": point.stimulus, "run": state and state.started.isoformat()}
        if readings.values:
            settings["readings"] = asdict(readings)
        if trouble:
            settings["trouble"] = trouble
        return settings

    def pending(self, plan: Plan) -> list[Point]:
        """Return the points that lack a finished and intact recording of this run."""
        state = self.state()
        paths = {self.profile_for(plan, point) for point in plan.points}
        profiles = {path: profile_in(path) for path in paths}

        def is_done(point: Point, state: State) -> bool:
            try:
                recording = Recording(self.path / self.recording_name(point))
                ran_to_its_end = recording.ending == Ending()
                if not (ran_to_its_end and recording.complete):
                    return False
            except InputError:
                return False
            profile = profiles[self.profile_for(plan, point)]
            difference = _difference(recording, point, state, profile)
            if difference:
                warn(
                    f"{recording.path} is of another {difference}. It moves to interrupted/, "
                    f"and point {point.number} is measured again."
                )
            return not difference

        return [point for point in plan.points if not (state and is_done(point, state))]

    def clear_path_for(self, point: Point) -> Path:
        """Return where to record a point. What an earlier try left there is moved aside."""
        path = self.path / self.recording_name(point)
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
    """Return the word for what sets a recording apart from this point of this run, or None."""
    if recording.identity.label != state.board:
        return "board"
    if recording.settings.get("stimulus") != point.stimulus:
        return "setting"
    if profile and recording.profile != profile:
        return "profile"
    if "run" in recording.settings:
        return None if recording.settings["run"] == state.started.isoformat() else "run"
    # The first release's recordings do not name their run, so their time must decide.
    return "run" if recording.started < state.started - _START_TOLERANCE else None


def _as_stored(identity: Identity) -> dict[str, Any]:
    """Return an identity as it reads back from JSON, so that it compares with a stored one."""
    return dict(json.loads(to_json(identity.to_dict())))


def next_folder(plan: Plan) -> tuple[Folder, Results | None]:
    """Return the numbered folder that a plan is to fill, and the last finished run before it."""
    home = plan.path.with_name(f"{plan.path.stem}-runs") if plan.path else Path("runs")
    numbered = sorted((int(path.name), path) for path in home.glob("*") if path.name.isdecimal())
    newest_first = [Folder(path) for _, path in reversed(numbered)]
    if newest_first and _can_be_continued(newest_first[0], plan):
        chosen = newest_first[0]
    else:
        highest = max((number for number, _ in numbered), default=0)
        chosen = Folder(home / f"{highest + 1:03}")
    for folder in newest_first:
        with suppress(InputError):  # that run is not finished
            return chosen, folder.results()
    return chosen, None


def _can_be_continued(folder: Folder, plan: Plan) -> bool:
    """Return whether a folder is empty, or holds an unfinished run of this very plan."""
    try:
        state = folder.state()
        if state is None:
            folder.require_same_plan(plan)  # this refuses a folder with other files
            return True
    except InputError:
        return False
    return state.rows is None and state.setup == plan.setup
