"""One board or file, with all that the user has set, started or been told while looking at it.

Nothing of a desk is handed on to the next, so nothing can outlive what it belongs to.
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
from station.live.band import BandFinder
from station.live.bench import Bench
from station.live.board import LiveBoard
from station.live.calibrating import DRIVEN, Calibrating, Request
from station.live.census import Census
from station.live.lesson import Convergence, convergence_of, length_for
from station.live.log import Log
from station.live.marks import Mark, MarkKind, next_mark
from station.live.measurements import Measurements, MeasureRequest, measure
from station.live.overview import Overview
from station.live.planning import PlanRun, SheetOrder, SheetRun, Sweep
from station.live.playback import Playback
from station.live.scope import Scope
from station.live.threads import Repeater
from station.live.trends import duration_text
from station.live.trust import Trust, trust_of
from station.live.view import View

FRAME_RATE = 34  # a second; a few are never painted, and 30 are to be
SPECTRUM, CONVERGENCE, CHANNELS = "spectrum", "convergence", "channels"  # see `Desk.wanted`

# How often each background step runs, in seconds, and the most that it may take of the time.
_ANALYSIS = (0.4, 0.06)
_MEASURING = (0.25, 0.03)
_LESSON = (0.1, 0.3)
_CENSUS = (0.1, 0.05)
_BAND_SEARCH = (0.1, 0.2)
_BOARD_SEARCH = (0.5, 0.1)
_FILE_SEARCH = (0.1, 0.8)
_SPARING_FRAME = 0.25  # s between two pictures during a calibration
_PLAYED_STEP = 0.7  # s for which Play shows each iterate
_WORTH_ASKING = 120.0  # s of a trend that no recording holds
_LISTED_NOTES = 5


class Desk:
    """The methods wait for the hardware and the disk, and raise what goes wrong.

    A window hands them to `control` if they touch the board, and otherwise to `do`. It only reads
    the attributes, which background threads keep fresh.

    Attributes:
        source: None on the desk that is shown while there is no board and no file.
        is_shown: A board behind a file draws nothing, but its trends and its recording go on.
        wanted: Which of `SPECTRUM`, `CONVERGENCE` and `CHANNELS` somebody is looking at.
        measuring: What `measurements` is to hold; None while nobody looks.
        is_playing: Whether the iterations advance by themselves.
    """

    def __init__(
        self, source: LiveBoard | Playback | None, bench: Bench, log: Log, view: View | None = None
    ) -> None:
        self.source, self.bench, self.log = source, bench, log
        self.scope, self.census = Scope(source, view), Census()
        self.analysis, self.measurements = Analysis(), Measurements()
        self.convergence = Convergence()
        self.overview = Overview(source) if source else None
        self.calibration: Calibrating | None = None
        self.plan: PlanRun | None = None
        self.sheet: SheetRun | None = None
        self.wanted: set[str] = set()
        self.measuring: MeasureRequest | None = None
        self.is_shown, self.is_closed, self.is_playing = True, False, False
        self._done: dict[str, object] = {}  # by step, what it last worked on
        self._stepped = 0.0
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
        """How many there are."""
        described = len(self.profile.channels) if self.profile else 1
        return max(self.source.channels if self.source else 1, described)

    @property
    def shown_channels(self) -> list[int]:
        """Their numbers, the chosen one first."""
        return self.scope.view.shown_channels(self.channels)

    @property
    def trust(self) -> Trust:
        """That in the picture as it is drawn, which may be a moment behind the profile."""
        if (scene := self.scope.frame.scene) is None:
            return trust_of(self.profile, self.shown_channels)
        return trust_of(scene.profile, scene.view.shown_channels(scene.channels))

    @property
    def generator(self) -> str:
        """The address of the generator that is wired to the board; empty if there is none."""
        board = self.board
        if board and board.bench:
            return "sim://"
        has_its_own = board and board.connection.identity.stimulus
        return self.bench.instruments.generator or ("board" if has_its_own else "")

    @property
    def overloaded(self) -> bool:
        """Whether the screen shows an overload, or a running board has just had one."""
        if self.board and self.overview and self.scope.running and self.overview.overloaded:
            return True
        return any(mark.kind == "overload" for mark in self.scope.frame.marks)

    @property
    def delay(self) -> float | None:
        """Seconds from the screen's right edge to the newest event, while it follows a board."""
        board, scene = self.board, self.scope.frame.scene
        if self.lent or not (board and scene and self.scope.running):
            return None
        return max(board.counters.now - scene.stop, 0.0)

    @property
    def is_calibrating(self) -> bool:
        return bool(self.calibration and not self.calibration.done)

    @property
    def lent(self) -> bool:
        """Whether a calibration, plan or datasheet has the board and the generator to itself."""
        calibration = self.calibration
        is_driven = calibration and self.is_calibrating and calibration.request.routine in DRIVEN
        return bool(is_driven) or any(run and not run.done for run in (self.plan, self.sheet))

    def at_stake(self) -> list[str]:
        """Return what was measured or typed here, and would be lost if the desk were closed."""
        board, overview, losses = self.board, self.overview, []
        if board and overview and not board.recording and overview.unsaved > _WORTH_ASKING:
            losses.append(f"{duration_text(overview.unsaved)} of trends, not exported")
        if self.is_calibrating:
            losses.append("The calibration under way")
        elif self.lent:
            losses.append("The rest of the measurement under way")
        for note in board.waiting_notes[:_LISTED_NOTES] if board else ():
            losses.append(f"The note for the next recording: {note[:80]}")
        if self.source and self.source.owner in self.bench.keeper.unkept:
            losses.append(f"The profile of {self.source.owner}, which could not be kept")
        return losses

    def do(self, activity: str, job: Callable[[], object]) -> None:
        """Run a job in the background. What goes wrong is this desk's to show."""
        self.bench.jobs.do(activity, job, self.log)

    def control(self, activity: str, job: Callable[[], object]) -> None:
        """Do the same with a job that touches the board."""
        self.bench.controls.do(activity, job, self.log)

    def choose_channel(self, number: int) -> None:
        """Make a channel the chosen one. Others stay in view only if it was among them."""
        shown = self.shown_channels
        self.scope.adjust(channel=number, beside=tuple(shown) if number in shown else ())

    def toggle_channel(self, number: int) -> None:
        """Show a channel beside the others, or hide it. The last one cannot be hidden."""
        shown = self.shown_channels
        shown = [own for own in shown if own != number] if number in shown else [*shown, number]
        if shown:
            self.scope.adjust(channel=shown[0], beside=tuple(shown))

    def show_all_channels(self, all_of_them: bool) -> None:
        """Show every channel, or only the chosen one."""
        self.scope.adjust(beside=tuple(range(self.channels)) if all_of_them else ())

    def pick(self, channel: str | None, input: str | None) -> None:
        """Choose which of the file's channels are the events and the input."""
        if playback := self.playback:
            before = playback.owner
            playback.pick(channel, input)
            if playback.owner != before:  # another encoder, to which the old one's fit is foreign
                self.cancel()
                self.calibration = None
                self.bench.keeper.recall(playback)

    def add_input(self, path: StrPath, name: str | None = None) -> None:
        """Take the input of the file's events from another file."""
        if self.playback is None:
            raise InputError("An input is added to a file. Open the file of the events first.")
        self.playback.add_input(Path(path), name)

    def use_profile(self, profile: Profile | StrPath) -> None:
        """Reconstruct with another profile."""
        source = self._require_source()
        profile = profile if isinstance(profile, Profile) else Profile.load(profile)
        self.bench.keeper.use(source, profile, None if profile.calibration else "loaded")

    def save_profile(self, path: Path) -> None:
        source = self._require_source()
        if source.profile is None:
            raise InputError("There is no profile to save. Calibrate, or type in values.")
        source.profile.save(path)
        self.bench.keeper.unkept.pop(source.owner, None)

    def export_trend(self, path: Path) -> None:
        self._require_source()
        assert self.overview is not None
        self.overview.export(path)

    def next_mark(self, forward: bool, kind: MarkKind | None = None) -> Mark | None:
        """Return the nearest after the middle of the screen, or before it. It wraps round."""
        last = self.scope.extent[1]
        marks = [m for m in (self.overview.marks if self.overview else ()) if m.start <= last]
        found = next_mark(marks, self.scope.centre, forward, kind)
        if found is None and self.scope.running and self.board:
            return next_mark(marks, math.inf, False, kind)  # a running board's newest
        return found or next_mark(marks, -math.inf if forward else math.inf, forward, kind)

    def record(self) -> Path:
        """Start a recording of the board, named after the date and time."""
        path = self.bench.new_path("run", ".mcap")
        self._require_board().record(path)
        return path

    def play_iterations(self, on: bool) -> None:
        """Hold the picture and step through the iterates, from the first if they had ended."""
        view = self.scope.view
        if on:
            self.scope.pause()
            is_over = view.iterations >= length_for(view) or "played" not in self._done
            first = 0 if is_over else view.iterations
            self.scope.adjust(iterations=first, method=view.method or "pocs")
            self._done["played"], self._stepped = True, time.monotonic()
        self.is_playing = on

    def step_iterations(self, count: int) -> None:
        """Hold the picture, and show this iterate."""
        self._done["played"], self.is_playing = True, False
        self.scope.pause()
        self.scope.adjust(iterations=count, method=self.scope.view.method or "pocs")

    def calibrate(self, request: Request) -> Calibrating:
        """Start a calibration in the background. A doubtful result is kept, but never applied."""
        if self.is_calibrating or self.lent:
            raise InputError("A calibration or a plan is under way. Wait for it, or stop it.")
        source, view, keeper = self._require_source(), self.scope.view, self.bench.keeper
        # The band that was found follows the values that are about to be corrected.
        needed = request.routine == "blind" or view.finds_band
        bandwidth = view.bandwidth or (view.bandwidth_for(source.profile) if needed else None)
        self.calibration = calibration = Calibrating(source, request, self.scope.frame.centre)

        def run() -> None:
            try:
                result = calibration.run(bandwidth)
                assert calibration.profile is not None
                self.log.add("info", str(result))
                if self.playback:
                    fitted = (own for own in result.channels if isinstance(own, Calibration))
                    self.playback.shift_input(next(fitted).shift)
                # Values that were typed or loaded meanwhile are newer than this fit.
                is_wanted = self.bench.applies and source.profile is calibration.before
                if is_wanted and not calibration.is_doubtful:
                    keeper.use(source, calibration.profile)
                else:
                    keeper.keep(source, calibration.profile)
            finally:
                calibration.done = True

        worker = self.bench.controls if request.routine in DRIVEN else self.bench.fits
        worker.do("Calibrating", run, self.log)
        return calibration

    def run_sweep(self, sweep: Sweep) -> PlanRun:
        """Start a sweep of the channels that are shown, in the background."""
        board, view = self._require_board(), self.scope.view
        sources = board.profile.mixing_matrix.shape[1] if board.profile else 1
        keys = sweep.plan_for(
            board,
            self.generator,
            view.bandwidth_for(board.profile),
            view.shown_sources(sources, self.channels),
            self.bench.instruments.supply_setting,
        )
        return self.run_plan(PlanRun(keys, self.bench.new_path("sweep")))

    def run_plan(self, run: PlanRun) -> PlanRun:
        """Start a plan that is for this desk's board, in the background."""
        board = self._require_free_board()
        self.plan = run
        self.control("Running the plan", lambda: run.run(board))
        return run

    def make_datasheet(self) -> SheetRun:
        """Start a datasheet of all channels, in the background."""
        board, instruments = self._require_free_board(), self.bench.instruments
        order = SheetOrder(
            self.generator, instruments.limit, instruments.lowest, instruments.supply_setting
        )
        self.sheet = run = SheetRun(order, self.bench.new_path("datasheet"))
        bandwidth = self.scope.view.bandwidth
        self.control("Making the datasheet", lambda: run.run(board, board.profile, bandwidth))
        return run

    def cancel(self) -> None:
        """Ask whatever is under way to stop."""
        for work in (self.calibration, self.plan, self.sheet):
            if work:
                work.cancel()

    def close(self) -> None:
        """End the background steps and any recording, and switch the generator off."""
        self.cancel()
        self.is_shown, self.is_closed = False, True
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
        if self.lent or self.is_calibrating:
            raise InputError("The board is busy. Wait for the calibration or the plan, or stop it.")
        return self._require_board()

    def _start_steps(self) -> list[Repeater]:
        def while_shown(step: Callable[[], object]) -> Callable[[], object]:
            return lambda: self.is_shown and step()

        steps: dict[str, tuple[Callable[[], object], tuple[float, float]]] = {
            "scope": (while_shown(self._sweep), (1 / FRAME_RATE, 0.9)),
            "analysis": (while_shown(self._analyse), _ANALYSIS),
            "measurements": (while_shown(self._measure), _MEASURING),
            "lesson": (while_shown(self._teach), _LESSON),
            "census": (while_shown(self._count), _CENSUS),
            "band": (while_shown(BandFinder(self.scope).step), _BAND_SEARCH),
            "overview": (self._search, _BOARD_SEARCH if self.board else _FILE_SEARCH),
        }
        return [Repeater(name, self.log, step, *pace) for name, (step, pace) in steps.items()]

    def _is_new(self, step: str, work: object) -> bool:
        """Tell whether a step has other work than last time, and note that it takes it on."""
        is_new, self._done[step] = self._done.get(step) != work, work
        return is_new

    def _sweep(self) -> None:
        # A fit is mostly Python, and a running picture would take half its time from it.
        is_fitting = self.is_calibrating and self.scope.running
        if not is_fitting or self._is_new("sweep", time.monotonic() // _SPARING_FRAME):
            self.scope.refresh()

    def _analyse(self) -> None:
        frame, with_spectrum = self.scope.frame, SPECTRUM in self.wanted
        if self._is_new("analysis", (frame, with_spectrum)):
            self.analysis = analyse(frame, with_spectrum)

    def _measure(self) -> None:
        frame, request, stored = self.scope.frame, self.measuring, self.bench.stored
        if request and self._is_new("measurements", (frame, request, id(stored))):
            self.measurements = measure(frame, request, stored)

    def _teach(self) -> None:
        frame, view = self.scope.frame, self.scope.view
        is_drawn = frame.scene and frame.scene.view.iterations == view.iterations
        if self.is_playing and is_drawn and time.monotonic() > self._stepped + _PLAYED_STEP:
            self._stepped = time.monotonic()
            self.is_playing = view.iterations + 1 < length_for(view)
            self.scope.adjust(iterations=min(view.iterations + 1, length_for(view)))
        if CONVERGENCE in self.wanted and (scene := frame.scene):
            same_curves = replace(scene.view, iterations=length_for(scene.view))
            if self._is_new("lesson", (scene.dataset, same_curves, frame.centre, frame.span)):
                self.convergence = convergence_of(frame)

    def _count(self) -> None:
        if CHANNELS in self.wanted and self.source and not self.is_calibrating:
            self.census.step(self.scope.frame, self.source.channel_names)

    def _search(self) -> None:
        assert self.overview is not None
        self.overview.step(self.scope.view)
