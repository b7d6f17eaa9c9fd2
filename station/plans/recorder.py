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
from station.acquisition.records import records_of
from station.plans.conditions import Condition, describe
from station.plans.folder import Folder
from station.plans.instruments import Instruments
from station.plans.plan import Plan
from station.plans.sweeps import Point, least_seconds

_POLL = 0.05  # s between two reports of progress during a wait
# Guesses in seconds, which only weigh the steps against each other for the time left.
_CALIBRATING = 5.0
_POINT_OVERHEAD = 0.1


class PointRecorder:
    """Records points into a run's folder, on a bench that is open."""

    def __init__(
        self,
        plan: Plan,
        folder: Folder,
        connection: Connection,
        generator: Generator,
        instruments: Instruments,
        progress: Progress,
    ) -> None:
        self._plan, self._folder, self._progress = plan, folder, progress
        self._connection, self._generator, self._instruments = connection, generator, instruments
        self._seconds_done, self._seconds_in_all, self._activity = 0.0, 1.0, ""

    def record(self, points: Sequence[Point]) -> Iterator[Point]:
        """Record these points, and yield each one as soon as its recording is closed."""
        if points and self._connection.identity.segmented:
            self._require_long_records(points)
        calibrations = sum(map(self._is_to_calibrate, {self._profile_path(p) for p in points}))
        self._seconds_in_all = calibrations * _CALIBRATING + sum(map(_duration, points))
        for path, same_profile in groupby(points, self._profile_path):
            own_points = list(same_profile)
            profile, trouble = self._profile(path, own_points[0])
            for point in own_points:
                self._set(point.condition)
                self._record_point(point, profile, trouble)
                self._seconds_done += _duration(point)
                yield point

    def report(self, seconds_into_step: float = 0.0) -> None:
        """Tell the progress, which may cancel the run."""
        done = (self._seconds_done + seconds_into_step) / self._seconds_in_all
        self._progress(min(done, 1.0), self._activity)

    def _profile_path(self, point: Point) -> Path:
        return self._folder.profile_for(self._plan, point)

    def _is_to_calibrate(self, path: Path) -> bool:
        """Once a calibration's profile is saved, a resumed run does not repeat it."""
        return self._plan.calibration is not None and not path.exists()

    def _set(self, condition: Condition) -> None:
        if self._instruments.is_at(condition):
            return
        self._activity = f"Setting {describe(condition)}"
        self.report()
        self._generator.off()  # its input could lie above a supply that is about to fall
        wait_out(self._instruments.set(condition), lambda *_: self.report())

    def _profile(self, path: Path, first: Point) -> tuple[Profile, str]:
        """Return the profile for this point and those after it, and any trouble in getting it."""
        plan = self._plan
        nominal = replace(plan.profile, bandwidth=plan.bandwidth)
        if plan.calibration is None:
            self._folder.keep_profile(nominal)
            return nominal, ""
        if self._is_to_calibrate(path):
            self._set(first.condition if plan.calibrates_each else plan.conditions[0])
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
                self._seconds_done += _CALIBRATING
        return Profile.load(path), ""

    def _calibrate(self, nominal: Profile, lowest: float, limit: float, path: Path) -> None:
        from station.calibrate import Driven, run_calibration
        from station.calibrate.report import write_report

        self._activity = "Calibrating"
        found = run_calibration(
            Driven(self._connection, self._generator, limit, lowest),
            nominal,
            channel=self._plan.channels,
            progress=lambda fraction, _: self.report(fraction * _CALIBRATING),
        )
        self.report(_CALIBRATING)  # a calibration that was cut short must not be kept
        path.parent.mkdir(parents=True, exist_ok=True)
        write_report(found, path.with_name("calibration.png"))
        found.profile.save(path)

    def _record_point(self, point: Point, profile: Profile, trouble: str) -> None:
        self._activity = f"Point {point.number} of {len(self._plan.points)}: {point}"
        self.report()
        board = self._connection.board
        if board.bench:
            board.bench.reseed(point.number)  # so that a resumed simulation draws the same
        _put_out(self._generator, point)
        wait_out(point.settle, lambda fraction, _: self.report(fraction * point.settle))
        settings = self._folder.settings_for(point, self._instruments.read(), trouble)
        seconds = point.seconds
        if board.identity.segmented:  # a figure needs an unbroken stretch, so one record it is
            records = records_of(self._connection)
            seconds = min(seconds, records.seconds)
            settings["record"] = {"seconds": seconds, "resolution": records.resolution}
        acquisition = Acquisition(board, profile=profile, seconds=seconds)
        acquisition.record(self._folder.path_for(point), settings=settings)
        caught = acquisition.run(lambda share, _: self.report(point.settle + share * point.seconds))
        if caught:
            signal.raise_signal(caught)
        self.report(point.settle + point.seconds)
        if acquisition.ending and acquisition.ending.status != "finished":
            raise DeviceError(
                f"Point {point.number} broke off: {acquisition.ending.reason}. "
                "Check its cable and power, then start the plan again to go on from there."
            )

    def _require_long_records(self, points: Sequence[Point]) -> None:
        """Refuse an oscilloscope whose record is too short for any of these points."""
        record_seconds = records_of(self._connection, anew=True).seconds

        def needs(point: Point) -> float:
            return least_seconds(self._plan.bandwidth, point.frequency, point.second_frequency)

        if needs(slowest := max(points, key=needs)) > record_seconds:
            raise InputError(
                f"Point {slowest.number}, {slowest}, needs {format_si(needs(slowest), 's', 3)} "
                f"without a gap, but a record lasts {format_si(record_seconds, 's', 3)}. "
                "Lengthen the oscilloscope's time base, then start again."
            )


def wait_out(seconds: float, progress: Progress) -> None:
    """Wait, and tell the progress meanwhile, so that it can cancel."""
    began = time.monotonic()
    while (waited := time.monotonic() - began) < seconds:
        progress(waited / seconds, "Waiting for the bench to settle")
        time.sleep(min(seconds - waited, _POLL))


def _put_out(generator: Any, point: Point) -> None:
    if point.second_frequency:
        generator.two_tones(point.frequency, point.second_frequency, point.amplitude, point.offset)
    elif point.amplitude:
        generator.sine(point.frequency, point.amplitude, point.offset)
    else:
        generator.dc(point.offset)


def _duration(point: Point) -> float:
    return point.settle + point.seconds + _POINT_OVERHEAD
