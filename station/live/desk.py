"""One board or file, with all that the user has set, started or been told while looking at it.

Nothing of a desk is handed on to the next, so no setting or result can outlive its source.

Each result that the window shows has a background step that keeps it fresh: the picture, the
analysis, the measurements and so on. A step replaces its result whole, so readers need no lock.
"""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from firmware_interface.model import Profile
from firmware_interface.support.errors import InputError
from firmware_interface.support.storage import StrPath
from station.calibrate import Calibration
from station.live.analysis import Analysis, analyse
from station.live.band_finder import BandFinder
from station.live.bench import Bench
from station.live.board import LiveBoard
from station.live.calibrating import DRIVEN, Calibrating, Request
from station.live.census import Census
from station.live.convergence import Convergence, convergence_of, last_iteration
from station.live.log import Log
from station.live.marks import Mark, MarkKind, next_mark
from station.live.measurements import Measurements, MeasureRequest, measure
from station.live.overview import Overview
from station.live.planning import DatasheetRun, DatasheetSettings, PlanRun, Sweep
from station.live.playback import Playback
from station.live.scope import Scope
from station.live.threads import Pace, Repeater
from station.live.trends import duration_text
from station.live.trust import Trust, trust_of
from station.live.view import View

FRAME_RATE = 34  # pictures made a second, so that 30 are painted although the window misses a few
BOARD_IS_BUSY = "The board is busy. Wait for the calibration or the plan, or stop it."

# The costly results, which are worked out only while they are in `Desk.visible_results`.
SPECTRUM = "spectrum"
CONVERGENCE = "convergence"
CHANNELS = "channels"

# A shorter period or a larger share keeps a result fresher, and takes time from the picture.
_PICTURE_SHARE = 0.9
_ANALYSIS_PACE = Pace(period=0.4, max_share=0.06)
_MEASUREMENTS_PACE = Pace(period=0.25, max_share=0.03)
_CONVERGENCE_PACE = Pace(period=0.1, max_share=0.3)
_CENSUS_PACE = Pace(period=0.1, max_share=0.05)
_BAND_PACE = Pace(period=0.1, max_share=0.2)
_BOARD_OVERVIEW_PACE = Pace(period=0.5, max_share=0.1)
_FILE_OVERVIEW_PACE = Pace(period=0.1, max_share=0.8)

_FRAME_PERIOD_WHILE_FITTING = 0.25  # s between two pictures during a calibration
_SECONDS_AN_ITERATE = 0.7  # for which Play shows each iterate
_TREND_WORTH_ASKING = 120.0  # s; the user is asked before a longer unsaved trend is dropped
_MAX_LISTED_NOTES = 5  # in that question
_NOTE_CHARACTERS = 80  # of each


def unsaved_note_text(note: str) -> str:
    """Return the line for a note in a list of work that would be lost."""
    return f"The note for the next recording: {note[:_NOTE_CHARACTERS]}"


def unsaved_profile_text(store_name: str) -> str:
    """Return the line for a profile in a list of work that would be lost."""
    return f"The profile of {store_name}, which could not be kept"


class Desk:
    """A source, the results that are worked out from it, and the commands that act on it.

    The commands wait for the hardware and the disk, and raise what goes wrong. So a window hands
    them to `submit_board_job` if they touch the board, and otherwise to `submit_job`.

    Attributes:
        source: None on the empty desk, which is shown while there is no board and no file.
        calibration, plan, datasheet: The latest run of each, under way or finished.
        visible_results: Which of `SPECTRUM`, `CONVERGENCE` and `CHANNELS` are being looked at.
        measure_request: What `measurements` is to hold; None while nobody looks at it.
        is_shown: False for a board behind a file. Only its overview and its recording then go on.
        is_playing: Whether the iterations advance by themselves.
    """

    def __init__(
        self, source: LiveBoard | Playback | None, bench: Bench, log: Log, view: View | None = None
    ) -> None:
        self.source = source
        self.bench = bench
        self.log = log
        self.scope = Scope(source, view)
        self.census = Census()
        self.analysis = Analysis()
        self.measurements = Measurements()
        self.convergence = Convergence()
        self.overview = Overview(source) if source else None
        self.calibration: Calibrating | None = None
        self.plan: PlanRun | None = None
        self.datasheet: DatasheetRun | None = None
        self.visible_results: set[str] = set()
        self.measure_request: MeasureRequest | None = None
        self.is_shown = True
        self.is_closed = False
        self.is_playing = False
        self._has_stepped = False  # whether the user has played or stepped through the iterates
        self._iterate_shown_since = 0.0
        self._last_inputs: dict[str, object] = {}  # of each background step
        self._repeaters = self._start_steps() if source else []

    @property
    def board(self) -> LiveBoard | None:
        return self.source if isinstance(self.source, LiveBoard) else None

    @property
    def playback(self) -> Playback | None:
        return self.source if isinstance(self.source, Playback) else None

    @property
    def profile(self) -> Profile | None:
        return self.source.profile if self.source else None

    @property
    def channels(self) -> int:
        """How many channels the source has, or its profile if that has more."""
        in_profile = len(self.profile.channels) if self.profile else 1
        return max(self.source.channels if self.source else 1, in_profile)

    @property
    def shown_channels(self) -> list[int]:
        """The numbers of the channels that are shown, the chosen one first."""
        return self.scope.view.shown_channels(self.channels)

    @property
    def trust(self) -> Trust:
        """The trust in the picture as it is drawn, which may be a moment behind the profile."""
        scene = self.scope.frame.scene
        if scene is None:
            return trust_of(self.profile, self.shown_channels)
        return trust_of(scene.profile, scene.shown_channels)

    @property
    def generator(self) -> str:
        """The address of the generator that is wired to the board; empty if there is none."""
        board = self.board
        if board and board.bench:
            return "sim://"
        if self.bench.instruments.generator:
            return self.bench.instruments.generator
        return "board" if board and board.connection.identity.stimulus else ""

    @property
    def overloaded(self) -> bool:
        """Whether the screen shows an overload, or a running board has just had one."""
        if self.board and self.overview and self.scope.running and self.overview.overloaded:
            return True
        return any(mark.kind == "overload" for mark in self.scope.frame.marks)

    @property
    def delay(self) -> float | None:
        """Seconds from the screen's right edge to the present, while it follows a board."""
        board, scene = self.board, self.scope.frame.scene
        if self.is_lent or not (board and scene and self.scope.running):
            return None
        return max(board.counters.now - scene.stop, 0.0)

    @property
    def is_calibrating(self) -> bool:
        return bool(self.calibration and not self.calibration.done)

    @property
    def is_lent(self) -> bool:
        """Whether a calibration, plan or datasheet has the board and the generator to itself."""
        calibration = self.calibration
        if calibration and not calibration.done and calibration.request.routine in DRIVEN:
            return True
        return any(run and not run.done for run in (self.plan, self.datasheet))

    def unsaved_work(self) -> list[str]:
        """Return a line for each thing that would be lost if the desk were closed."""
        board, overview = self.board, self.overview
        lines = []
        if board and overview and not board.recording:
            seconds = overview.unexported_seconds
            if seconds > _TREND_WORTH_ASKING:
                lines.append(f"{duration_text(seconds)} of trends, not exported")
        if self.is_calibrating:
            lines.append("The calibration under way")
        elif self.is_lent:
            lines.append("The rest of the measurement under way")
        if board:
            lines += map(unsaved_note_text, board.waiting_notes[:_MAX_LISTED_NOTES])
        if self.source and self.source.store_name in self.bench.keeper.unkept:
            lines.append(unsaved_profile_text(self.source.store_name))
        return lines

    def submit_job(self, activity: str, job: Callable[[], object]) -> None:
        """Run a job in the background. Its warnings and its failure go to this desk's log."""
        self.bench.jobs.submit(activity, job, self.log)

    def submit_board_job(self, activity: str, job: Callable[[], object]) -> None:
        """Run a job as `submit_job` does, but on the one thread that may touch the board."""
        self.bench.board_jobs.submit(activity, job, self.log)

    def choose_channel(self, number: int) -> None:
        """Make a channel the chosen one. The others stay in view only if it was among them."""
        shown = self.shown_channels
        self.scope.adjust(channel=number, beside=tuple(shown) if number in shown else ())

    def toggle_channel(self, number: int) -> None:
        """Show a channel beside the others, or hide it. The last one cannot be hidden."""
        shown = self.shown_channels
        if number in shown:
            shown.remove(number)
        else:
            shown.append(number)
        if shown:
            self.scope.adjust(channel=shown[0], beside=tuple(shown))

    def show_all_channels(self, show_all: bool) -> None:
        """Show every channel, or only the chosen one."""
        self.scope.adjust(beside=tuple(range(self.channels)) if show_all else ())

    def pick(self, channel: str | None, input: str | None) -> None:
        """Choose which of the file's channels are the events and the input."""
        if playback := self.playback:
            store_name_before = playback.store_name
            playback.pick(channel, input)
            if playback.store_name != store_name_before:  # it is another encoder
                self.cancel()
                self.calibration = None
                self.bench.keeper.recall(playback)

    def add_input(self, path: StrPath, name: str | None = None) -> None:
        """Take the input of the file's events from another file."""
        if self.playback is None:
            raise InputError("An input is added to a file. Open the file of the events first.")
        self.playback.add_input(Path(path), name)

    def use_profile(self, profile: Profile | StrPath) -> None:
        """Reconstruct with another profile, and keep it for the next time."""
        source = self._require_source()
        profile = profile if isinstance(profile, Profile) else Profile.load(profile)
        self.bench.keeper.use(source, profile, None if profile.calibration else "loaded")

    def save_profile(self, path: Path) -> None:
        source = self._require_source()
        if source.profile is None:
            raise InputError("There is no profile to save. Calibrate, or type in values.")
        source.profile.save(path)
        self.bench.keeper.unkept.pop(source.store_name, None)

    def export_trend(self, path: Path) -> None:
        self._require_source()
        assert self.overview is not None
        self.overview.export(path)

    def next_mark(self, forward: bool, kind: MarkKind | None = None) -> Mark | None:
        """Return the nearest mark after the middle of the screen, or before it.

        With none that way, the search wraps round. A running board gives its newest mark instead.
        """
        _, last = self.scope.extent
        all_marks = self.overview.marks if self.overview else ()
        marks = [mark for mark in all_marks if mark.start <= last]
        if nearest := next_mark(marks, self.scope.centre, forward, kind):
            return nearest
        if forward and not (self.scope.running and self.board):
            return next_mark(marks, -math.inf, forward=True, kind=kind)
        return next_mark(marks, math.inf, forward=False, kind=kind)

    def record(self) -> Path:
        """Start a recording of the board, named after the date and time. Return its path."""
        path = self.bench.new_path("run", ".mcap")
        self._require_board().record(path)
        return path

    def play_iterations(self, on: bool) -> None:
        """Start or stop Play, which holds the picture and steps through the iterates.

        It starts from iteration 0 the first time, and after it has reached the last.
        """
        view = self.scope.view
        if on:
            self.scope.pause()
            goes_on = self._has_stepped and view.iterations < last_iteration(view)
            first = view.iterations if goes_on else 0
            self.scope.adjust(iterations=first, method=view.method or "pocs")
            self._has_stepped = True
            self._iterate_shown_since = time.monotonic()
        self.is_playing = on

    def show_iterate(self, iteration: int) -> None:
        """Hold the picture, and show this iterate."""
        self._has_stepped = True
        self.is_playing = False
        self.scope.pause()
        self.scope.adjust(iterations=iteration, method=self.scope.view.method or "pocs")

    def calibrate(self, request: Request) -> Calibrating:
        """Start a calibration in the background. A result with a warning is kept, not applied."""
        if self.is_calibrating or self.is_lent:
            raise InputError("A calibration or a plan is under way. Wait for it, or stop it.")
        source, view = self._require_source(), self.scope.view
        # A band that was found rests on the very values that are about to be corrected. So it is
        # passed on only if the user asked for it, or the routine cannot do without.
        bandwidth = view.bandwidth
        if not bandwidth and (request.routine == "blind" or view.finds_band):
            bandwidth = view.bandwidth_for(source.profile)
        self.calibration = calibration = Calibrating(source, request, self.scope.frame.centre)
        worker = self.bench.board_jobs if request.routine in DRIVEN else self.bench.fits
        worker.submit(
            "Calibrating", lambda: self._run_calibration(calibration, bandwidth), self.log
        )
        return calibration

    def run_sweep(self, sweep: Sweep) -> PlanRun:
        """Start a sweep of the channels that are shown, in the background."""
        board, view = self._require_board(), self.scope.view
        sources = board.profile.mixing_matrix.shape[1] if board.profile else 1
        plan = sweep.plan_for(
            board,
            self.generator,
            view.bandwidth_for(board.profile),
            view.shown_sources(sources, self.channels),
            self.bench.instruments.supply_setting,
        )
        return self.run_plan(PlanRun(plan, self.bench.new_path("sweep")))

    def run_plan(self, run: PlanRun) -> PlanRun:
        """Start a plan that is for this desk's board, in the background."""
        board = self._require_free_board()
        self.plan = run
        self.submit_board_job("Running the plan", lambda: run.run(board))
        return run

    def make_datasheet(self) -> DatasheetRun:
        """Start a datasheet of all channels, in the background."""
        board, instruments = self._require_free_board(), self.bench.instruments
        settings = DatasheetSettings(
            self.generator, instruments.limit, instruments.lowest, instruments.supply_setting
        )
        self.datasheet = run = DatasheetRun(settings, self.bench.new_path("datasheet"))
        bandwidth = self.scope.view.bandwidth
        self.submit_board_job(
            "Making the datasheet", lambda: run.run(board, board.profile, bandwidth)
        )
        return run

    def cancel(self) -> None:
        """Ask whatever is under way to stop."""
        for run in (self.calibration, self.plan, self.datasheet):
            if run:
                run.cancel()

    def close(self) -> None:
        """End the background steps and any recording, and switch the generator off."""
        self.cancel()
        self.is_shown = False
        self.is_closed = True
        if self.board:
            self.board.close()
        for repeater in self._repeaters:
            repeater.stop()

    def _require_source(self) -> LiveBoard | Playback:
        if self.source is None:
            raise InputError("There is no board or file. Connect to a board, or open a file.")
        return self.source

    def _require_board(self) -> LiveBoard:
        if self.board is None:
            raise InputError("There is no board on the screen. Connect to one, or close the file.")
        return self.board

    def _require_free_board(self) -> LiveBoard:
        if self.is_lent or self.is_calibrating:
            raise InputError(BOARD_IS_BUSY)
        return self._require_board()

    def _run_calibration(self, calibration: Calibrating, bandwidth: float | None) -> None:
        source, keeper = calibration.source, self.bench.keeper
        try:
            result = calibration.run(bandwidth)
            assert calibration.profile is not None
            self.log.add("info", str(result))
            if self.playback:
                fits = (fit for fit in result.channels if isinstance(fit, Calibration))
                self.playback.shift_input(next(fits).shift)
            # Values that were typed or loaded meanwhile are newer than this fit.
            is_newest = source.profile is calibration.profile_before
            if self.bench.auto_apply and is_newest and not calibration.has_warnings:
                keeper.use(source, calibration.profile)
            else:
                keeper.keep(source, calibration.profile)
        finally:
            calibration.done = True

    def _start_steps(self) -> list[Repeater]:
        def while_shown(name: str, step: Callable[[], None], pace: Pace) -> Repeater:
            def step_if_shown() -> None:
                if self.is_shown:
                    step()

            return Repeater(name, self.log, step_if_shown, pace)

        overview_pace = _BOARD_OVERVIEW_PACE if self.board else _FILE_OVERVIEW_PACE
        return [
            while_shown("scope", self._update_picture, Pace(1 / FRAME_RATE, _PICTURE_SHARE)),
            while_shown("analysis", self._update_analysis, _ANALYSIS_PACE),
            while_shown("measurements", self._update_measurements, _MEASUREMENTS_PACE),
            while_shown("convergence", self._update_iterations, _CONVERGENCE_PACE),
            while_shown("census", self._update_census, _CENSUS_PACE),
            while_shown("band", BandFinder(self.scope).step, _BAND_PACE),
            Repeater("overview", self.log, self._update_overview, overview_pace),
        ]

    def _inputs_changed(self, step: str, inputs: object) -> bool:
        """Tell whether a step's inputs differ from those of the last call, and remember them."""
        changed = self._last_inputs.get(step) != inputs
        self._last_inputs[step] = inputs
        return changed

    def _update_picture(self) -> None:
        if self.is_calibrating and self.scope.running:
            # A fit is mostly Python, and a picture at the full rate would take half its time.
            time_slot = time.monotonic() // _FRAME_PERIOD_WHILE_FITTING
            if not self._inputs_changed("picture", time_slot):
                return
        self.scope.refresh()

    def _update_analysis(self) -> None:
        frame, with_spectrum = self.scope.frame, SPECTRUM in self.visible_results
        if self._inputs_changed("analysis", (frame, with_spectrum)):
            self.analysis = analyse(frame, with_spectrum)

    def _update_measurements(self) -> None:
        frame, request, stored = self.scope.frame, self.measure_request, self.bench.stored_trace
        if request and self._inputs_changed("measurements", (frame, request, id(stored))):
            self.measurements = measure(frame, request, stored)

    def _update_iterations(self) -> None:
        """Advance Play to the next iterate if that is due, and update `convergence`."""
        frame, view = self.scope.frame, self.scope.view
        scene = frame.scene
        if scene is None:
            return
        is_drawn = scene.view.iterations == view.iterations
        is_due = time.monotonic() > self._iterate_shown_since + _SECONDS_AN_ITERATE
        if self.is_playing and is_drawn and is_due:
            self._iterate_shown_since = time.monotonic()
            self.is_playing = view.iterations + 1 < last_iteration(view)
            self.scope.adjust(iterations=min(view.iterations + 1, last_iteration(view)))
        if CONVERGENCE in self.visible_results:
            # The curves depend on how far they go, and not on which iterate is shown.
            view_of_curves = replace(scene.view, iterations=last_iteration(scene.view))
            inputs = (scene.dataset, view_of_curves, frame.centre, frame.duration)
            if self._inputs_changed("convergence", inputs):
                self.convergence = convergence_of(frame)

    def _update_census(self) -> None:
        if CHANNELS in self.visible_results and self.source and not self.is_calibrating:
            self.census.step(self.scope.frame, self.source.channel_names)

    def _update_overview(self) -> None:
        assert self.overview is not None
        self.overview.step(self.scope.view)
