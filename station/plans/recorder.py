"""The work on the bench: set a condition, calibrate, put out each input, and record it."""

import signal
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any

from firmware_interface.instruments.generators import Generator
from firmware_interface.model import Profile, format_si
from firmware_interface.support.errors import DeviceError, InputError, warn
from firmware_interface.support.progress import Progress
from station.acquisition import Acquisition, Connection
from station.acquisition.records import last_record_of
from station.plans.conditions import Condition, describe
from station.plans.folder import Folder
from station.plans.instruments import Instruments
from station.plans.plan import Plan
from station.plans.sweeps import Point, min_duration

_PROGRESS_INTERVAL = 0.05  # s between two reports of progress during a wait
# These two guesses serve only to estimate the progress and the time left.
_CALIBRATION_SECONDS = 5.0
_POINT_OVERHEAD_SECONDS = 0.1


class PointRecorder:
    """A recorder of points into a run's folder. The board and all instruments are open already."""

    def __init__(
        self,
        plan: Plan,
        folder: Folder,
        connection: Connection,
        generator: Generator,
        instruments: Instruments,
        progress: Progress,
    ) -> None:
        self._plan = plan
        self._folder = folder
        self._connection = connection
        self._generator = generator
        self._instruments = instruments
        self._progress = progress
        self._seconds_done = 0.0
        self._total_seconds = 1.0
        self._activity = ""

    def record(self, points: Sequence[Point]) -> Iterator[Point]:
        """Record these points, and yield each one as soon as its recording is closed."""
        if points and self._connection.identity.segmented:
            self._require_long_records(points)
        profile_paths = {self._profile_path(point) for point in points}
        calibrations = sum(map(self._needs_calibration, profile_paths))
        self._total_seconds = calibrations * _CALIBRATION_SECONDS + sum(
            map(_expected_duration, points)
        )
        for path, same_profile in groupby(points, self._profile_path):
            profile_points = list(same_profile)
            profile, trouble = self._obtain_profile(path, profile_points[0])
            for point in profile_points:
                self._set_condition(point.condition)
                self._record_point(point, profile, trouble)
                self._seconds_done += _expected_duration(point)
                yield point

    def report(self, seconds_into_step: float = 0.0) -> None:
        """Report the progress. The callback may cancel the run by raising `Cancelled`."""
        done = (self._seconds_done + seconds_into_step) / self._total_seconds
        self._progress(min(done, 1.0), self._activity)

    def _profile_path(self, point: Point) -> Path:
        return self._folder.profile_for(self._plan, point)

    def _needs_calibration(self, path: Path) -> bool:
        """Return whether a profile is yet to be calibrated. A resumed run keeps a saved one."""
        return self._plan.calibration is not None and not path.exists()

    def _set_condition(self, condition: Condition) -> None:
        if self._instruments.is_at(condition):
            return
        self._activity = f"Setting {describe(condition)}"
        self.report()
        self._generator.off()  # the chip's input could lie above a supply that is about to fall
        wait_out(self._instruments.set(condition), lambda *_: self.report())

    def _obtain_profile(self, path: Path, first: Point) -> tuple[Profile, str]:
        """Return the profile that belongs at ``path``, after calibrating if that is needed.

        ``first`` is the first point to use the profile. The second result is a note for the rows
        if the calibration failed, and is otherwise empty.
        """
        plan = self._plan
        nominal = replace(plan.profile, bandwidth=plan.bandwidth)
        if plan.calibration is None:
            self._folder.keep_profile(nominal)
            return nominal, ""
        if self._needs_calibration(path):
            self._set_condition(first.condition if plan.calibrates_each else plan.conditions[0])
            try:
                self._calibrate(nominal, *plan.calibration, path)
            except (InputError, DeviceError) as error:
                if not plan.calibrates_each:
                    raise
                # That a chip does not work under one condition is a finding, and stops nothing.
                trouble = f"Its calibration failed, so the plan's profile was used. {error}"
                warn(f"At {describe(first.condition) or 'the only condition'}: {trouble}")
                return nominal.uncalibrated(), trouble
            finally:
                self._seconds_done += _CALIBRATION_SECONDS
        return Profile.load(path), ""

    def _calibrate(self, nominal: Profile, lowest: float, highest: float, path: Path) -> None:
        from station.calibrate import Driven, run_calibration
        from station.calibrate.report import write_report

        self._activity = "Calibrating"
        result = run_calibration(
            Driven(self._connection, self._generator, highest, lowest),
            nominal,
            channel=self._plan.channels,
            progress=lambda fraction, _: self.report(fraction * _CALIBRATION_SECONDS),
        )
        self.report(_CALIBRATION_SECONDS)  # a calibration that was cut short must not be kept
        path.parent.mkdir(parents=True, exist_ok=True)
        write_report(result, path.with_name("calibration.png"))
        result.profile.save(path)

    def _record_point(self, point: Point, profile: Profile, trouble: str) -> None:
        """Set the generator, let it settle, read the instruments, and record into the folder."""
        self._activity = f"Point {point.number} of {len(self._plan.points)}: {point}"
        self.report()
        board = self._connection.board
        if board.bench:
            board.bench.reseed(point.number)  # so that a resumed simulation draws the same
        _set_generator(self._generator, point)
        wait_out(point.settle, lambda fraction, _: self.report(fraction * point.settle))
        settings = self._folder.settings_for(point, self._instruments.read(), trouble)
        seconds = point.seconds
        if board.identity.segmented:
            # An oscilloscope pauses between records, and a figure needs an unbroken stretch.
            records = last_record_of(self._connection)
            seconds = min(seconds, records.seconds)
            settings["record"] = {"seconds": seconds, "resolution": records.resolution}
        acquisition = Acquisition(board, profile=profile, seconds=seconds)
        acquisition.record(self._folder.clear_path_for(point), settings=settings)
        stop_signal = acquisition.run(
            lambda share, _: self.report(point.settle + share * point.seconds)
        )
        if stop_signal:
            signal.raise_signal(stop_signal)
        self.report(point.settle + point.seconds)
        if acquisition.ending and acquisition.ending.status != "finished":
            raise DeviceError(
                f"Point {point.number} broke off: {acquisition.ending.reason}. "
                "Check the board's cable and power, then start the plan again to go on from there."
            )

    def _require_long_records(self, points: Sequence[Point]) -> None:
        """Refuse an oscilloscope whose record is too short for any of these points."""
        record_seconds = last_record_of(self._connection, anew=True).seconds

        def needed(point: Point) -> float:
            return min_duration(self._plan.bandwidth, point.frequency, point.second_frequency)

        slowest = max(points, key=needed)
        if needed(slowest) > record_seconds:
            raise InputError(
                f"Point {slowest.number}, {slowest}, needs {format_si(needed(slowest), 's', 3)} "
                f"without a gap, but a record lasts {format_si(record_seconds, 's', 3)}. "
                "Lengthen the oscilloscope's time base, then start again."
            )


def wait_out(seconds: float, progress: Progress) -> None:
    """Wait for some seconds, and report progress meanwhile so that the wait can be cancelled."""
    began = time.monotonic()
    while (waited := time.monotonic() - began) < seconds:
        progress(waited / seconds, "Waiting for the bench to settle")
        time.sleep(min(seconds - waited, _PROGRESS_INTERVAL))


def _set_generator(generator: Any, point: Point) -> None:
    if point.second_frequency:
        generator.two_tones(point.frequency, point.second_frequency, point.amplitude, point.offset)
    elif point.amplitude:
        generator.sine(point.frequency, point.amplitude, point.offset)
    else:
        generator.dc(point.offset)


def _expected_duration(point: Point) -> float:
    return point.settle + point.seconds + _POINT_OVERHEAD_SECONDS
