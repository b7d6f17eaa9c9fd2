"""A bench session: a board, perhaps a file on top of it, and the scope that looks at either."""

import math
import shutil
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime
from functools import partial
from itertools import chain, count
from pathlib import Path
from typing import Any, Literal, Self

from firmware_interface.model import Profile, Waveform
from firmware_interface.support.errors import InputError
from firmware_interface.support.storage import StrPath
from station.acquisition import connect
from station.calibrate.store import name_of
from station.live.analysis import Analysis, analyse
from station.live.band import BandFinder
from station.live.board import LiveBoard
from station.live.calibrating import DRIVEN, Calibrating, Request
from station.live.keeping import Keeper
from station.live.log import Log
from station.live.marks import Mark, MarkKind, next_mark
from station.live.measurements import Measurements, MeasureRequest, measure
from station.live.overview import Overview
from station.live.planning import PlanRun, Sweep
from station.live.playback import Playback
from station.live.scope import Scope
from station.live.threads import Repeater, Worker
from station.live.trends import duration_text

FRAME_RATE = 40
_ANALYSIS_PERIOD, _ANALYSIS_SHARE = 0.3, 0.1
_MEASURE_PERIOD, _MEASURE_SHARE = 0.25, 0.03
_BOARD_SEARCH, _FILE_SEARCH = (0.5, 0.2), (0.1, 0.8)  # the period and the share
_BAND_SEARCH = (0.1, 0.2)
_WORTH_ASKING = 120.0  # s of a trend that no recording holds
_LAST_JOBS = 10.0  # s that an export under way may delay the end


class Session:
    """The methods wait for the hardware and the disk, and raise what goes wrong.

    A window hands them to `controls` if they touch the board, and otherwise to `jobs`. It only
    reads the attributes, which background threads keep fresh.

    Attributes:
        playback: The file that is shown in place of the board, which goes on behind it.
        folder: Where recordings go, and ``free`` its free bytes.
        overview: That of the source on the screen.
        measuring: What `measurements` is to hold; None while nobody looks.
        follows_convergence: Whether the analysis includes it.
        stored: A trace to compare with, with its time from the middle of the screen.
    """

    def __init__(self) -> None:
        self.log, self.scope, self.analysis = Log(), Scope(), Analysis()
        self.board: LiveBoard | None = None
        self.playback: Playback | None = None
        self.calibration: Calibrating | None = None
        self.plan: PlanRun | None = None
        self.keeper, self.measurements = Keeper(self.log), Measurements()
        self.measuring: MeasureRequest | None = None
        self.follows_convergence = True
        self.stored: Waveform | None = None
        self.folder = Path.cwd()
        self.free: int | None = None
        self.controls, self.jobs = Worker("controls", self.log), Worker("jobs", self.log)
        self._analysed: object = None
        self._measured: object = None
        self._overviews: dict[str, Overview] = {}
        self._repeaters = [
            Repeater("scope", self.log, self.scope.refresh, 1 / FRAME_RATE, 0.9),
            Repeater("analysis", self.log, self._analyse, _ANALYSIS_PERIOD, _ANALYSIS_SHARE),
            Repeater("measurements", self.log, self._measure, _MEASURE_PERIOD, _MEASURE_SHARE),
            Repeater("band", self.log, BandFinder(self.scope).step, *_BAND_SEARCH),
            Repeater("board's overview", self.log, partial(self._search, "board"), *_BOARD_SEARCH),
            Repeater("file's overview", self.log, partial(self._search, "playback"), *_FILE_SEARCH),
        ]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def source(self) -> LiveBoard | Playback | None:
        """What is on the screen."""
        return self.playback or self.board

    @property
    def overview(self) -> Overview | None:
        return self._overview_of(self.source)

    @property
    def overloaded(self) -> bool:
        """Whether the screen shows an overload, or a running board has just had one."""
        overview, board = self.overview, self.board
        if overview and overview.source is board and self.scope.running and overview.overloaded:
            return True
        return any(mark.kind == "overload" for mark in self.scope.frame.marks)

    @property
    def delay(self) -> float | None:
        """Seconds from the screen's right edge to the newest event, while it follows a board."""
        board, frame = self.board, self.scope.frame
        if not (board and frame.scene and self.source is board and self.scope.running):
            return None
        return max(board.counters.now - frame.scene.stop, 0.0)

    @property
    def lent(self) -> bool:
        """Whether a calibration or a plan has the board and the generator to itself."""
        running = self.calibration
        driven = running and not running.done and running.request.routine in DRIVEN
        return bool(driven or (self.plan and not self.plan.done))

    def at_stake(self, quitting: bool = False) -> list[str]:
        """What was measured or typed, and would be lost with the board or the whole session."""
        board, calibration, losses = self.board, self.calibration, []
        overview = self._overview_of(board)
        if board and overview and not board.recording and overview.unsaved > _WORTH_ASKING:
            losses.append(f"{duration_text(overview.unsaved)} of trends, not exported")
        if calibration and not calibration.done and (quitting or calibration.source is board):
            losses.append("The calibration under way")
        if quitting and self.plan and not self.plan.done:
            losses.append("The rest of the plan under way")
        owners = [
            owner for owner in self.keeper.unkept if quitting or (board and board.owner) == owner
        ]
        return losses + [f"The profile of {owner}, which could not be kept" for owner in owners]

    def connect(self, address: str, profile: StrPath | None = None, recalls: bool = True) -> None:
        """Let go of the board, and run another. Without a ``profile`` it gets its kept one."""
        if self.board and self.board.recording:
            raise InputError("The board is being recorded. End the recording first.")
        self.disconnect()
        with self.log.hearing():
            board = LiveBoard(connect(address, profile=profile), self.log)
            self.log.add("info", f"Connected to {board.name} on {board.address}")
            self.keeper.read()
            kept = recalls and profile is None and self.keeper.recall(board)
            if kept and not board.connection.identity.serial:
                self.log.add(
                    "warning",
                    f"This board has no serial number, and has the profile that was {kept} for "
                    f"{board.name}. If it is another one, calibrate it, or look under History.",
                )
            self.board = board
        self.close_file()

    def disconnect(self) -> None:
        board, self.board = self.board, None
        if board:
            if self.calibration and self.calibration.source is board:
                self.calibration.cancel()
            if self.playback is None:
                self.scope.show(None)
            board.close()

    def open(
        self,
        path: StrPath,
        profile: StrPath | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        """Show a recording or a capture. ``options`` are those of `station.load`."""
        given = None if profile is None else Profile.load(profile)
        with self.log.hearing():
            playback = Playback(Path(path), given, options or {}, self.log)
            self.keeper.read()
            kept = given or self.keeper.recall(playback)
            if playback.recording and not (kept or playback.profile):
                self.keeper.recall(playback, name_of(playback.recording))
            self._play(playback)

    def pick(self, channel: str | None, input: str | None) -> None:
        """Choose which of the file's channels are the events and the input."""
        if playback := self.playback:
            before = playback.owner
            playback.pick(channel, input)
            if playback.owner != before:
                self.keeper.recall(playback)

    def close_file(self) -> None:
        """Go back to the board."""
        self.playback = None
        self.scope.show(self.board)

    def use_profile(self, profile: Profile | StrPath) -> None:
        """Reconstruct what is on the screen with another profile."""
        source = self._require_source()
        profile = profile if isinstance(profile, Profile) else Profile.load(profile)
        self.keeper.use(source, profile, None if profile.calibration else "loaded")

    def save_profile(self, path: Path) -> None:
        source = self._require_source()
        if source.profile is None:
            raise InputError("There is no profile to save. Calibrate, or type in values.")
        source.profile.save(path)
        self.keeper.unkept.pop(source.owner, None)

    def export_trend(self, path: Path) -> None:
        if (overview := self.overview) is None:
            raise InputError("There is no board or file. Connect to a board, or open a file.")
        overview.export(path)

    def next_mark(self, forward: bool, kind: MarkKind | None = None) -> Mark | None:
        """The nearest after the middle of the screen, or before it. The search wraps round."""
        last = self.scope.extent[1]
        marks = [m for m in (self.overview.marks if self.overview else ()) if m.start <= last]
        found = next_mark(marks, self.scope.centre, forward, kind)
        if found is None and self.scope.running and not self.playback:
            return next_mark(marks, math.inf, False, kind)  # a running board's newest
        return found or next_mark(marks, -math.inf if forward else math.inf, forward, kind)

    def record(self, notes: list[str] | None = None) -> Path:
        """Start a recording in `folder`, named after the date and time."""
        if self.board is None:
            raise InputError("There is no board to record. Connect to one first.")
        path = unused_path(self.folder / f"run-{datetime.now():%Y%m%d-%H%M%S}.mcap")
        self.board.record(path, notes or [])
        return path

    def calibrate(self, request: Request, apply: bool = True) -> Calibrating:
        """Start a calibration in the background. A result with warnings is never applied."""
        if self.calibration and not self.calibration.done:
            raise InputError("A calibration is under way. Wait for it, or cancel it.")
        source, view = self._require_source(), self.scope.view
        # The band that was found follows the values that are about to be corrected.
        needed = request.routine == "blind" or view.finds_band
        bandwidth = view.bandwidth or (view.bandwidth_for(source.profile) if needed else None)
        self.calibration = calibration = Calibrating(source, request, self.scope.frame.centre)

        def run() -> None:
            result = calibration.run(bandwidth)
            self.log.add("info", str(result))
            if apply and not result.warnings:
                self.keeper.use(source, result.profile)
            else:
                self.keeper.keep(source, result.profile)

        (self.controls if request.routine in DRIVEN else self.jobs).do("Calibrating", run)
        return calibration

    def run_plan(self, plan: Sweep | Path, generator: str = "") -> PlanRun:
        """Start a plan in the background."""
        board = self.board
        if self.lent:
            raise InputError("The board is busy. Wait for the calibration or the plan, or stop it.")
        if isinstance(plan, Path):
            run = PlanRun(plan, None)
        elif board:
            keys = plan.plan_for(board, generator, self.scope.view.bandwidth_for(board.profile))
            run = PlanRun(keys, unused_path(self.folder / f"sweep-{datetime.now():%Y%m%d-%H%M%S}"))
        else:
            raise InputError("There is no board to sweep. Connect to one first.")

        def job() -> None:
            self.log.add("info", f"The plan's results are in {run.run(board).folder}.")

        self.plan = run
        self.controls.do("Running the plan", job)
        return run

    def close(self) -> None:
        """End the recording in order, and switch the generator off."""
        for work in (self.calibration, self.plan):
            if work:
                work.cancel()
        self.controls.wait()
        self.disconnect()
        self.close_file()
        for repeater in self._repeaters:
            repeater.stop()
        self.jobs.wait(_LAST_JOBS)

    def _require_source(self) -> LiveBoard | Playback:
        if (source := self.source) is None:
            raise InputError("There is no board or file. Connect to a board, or open a file.")
        return source

    def _play(self, playback: Playback) -> None:
        self.playback = playback
        self.scope.show(playback, held=True)

    def _analyse(self) -> None:
        self.free = _free_bytes(self.folder)
        frame = self.scope.frame
        if (wanted := (frame, self.follows_convergence)) != self._analysed:
            self._analysed = wanted
            self.analysis = analyse(*wanted)

    def _measure(self) -> None:
        frame, request, stored = self.scope.frame, self.measuring, self.stored
        if request and (frame, request, stored) != self._measured:
            self._measured = frame, request, stored
            self.measurements = measure(frame, request, stored)

    def _overview_of(self, source: LiveBoard | Playback | None) -> Overview | None:
        return next((own for own in list(self._overviews.values()) if own.source is source), None)

    def _search(self, role: Literal["board", "playback"]) -> None:
        """A board's trends go on behind a file."""
        if (source := getattr(self, role)) is None:
            self._overviews.pop(role, None)
            return
        self._overviews[role] = overview = self._overview_of(source) or Overview(source)
        overview.step(self.scope.view if source is self.source else None)


def unused_path(path: Path) -> Path:
    """``path``, with a number after its stem if that name is taken."""
    others = (path.with_stem(f"{path.stem}-{number}") for number in count(2))
    return next(name for name in chain([path], others) if not name.exists())


def _free_bytes(folder: Path) -> int | None:
    with suppress(OSError):
        return shutil.disk_usage(folder).free
    return None
