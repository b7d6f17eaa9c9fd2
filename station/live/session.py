"""Which board and which file are open. A file's desk lies in front of the board's."""

import os
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from firmware_interface.model import Profile
from firmware_interface.support.errors import InputError
from firmware_interface.support.storage import StrPath
from station.acquisition import connect
from station.calibrate.store import name_of
from station.files import load
from station.live.bench import Bench
from station.live.board import LiveBoard
from station.live.desk import BOARD_IS_BUSY, Desk, unsaved_profile_text
from station.live.log import Log, LogMessage
from station.live.planning import PlanRun, is_board_of
from station.live.playback import Playback
from station.live.view import View
from station.plans.plan import read_plan

_MAX_KEPT_VIEWS = 30  # boards and files whose settings come back with them
_CLOSE_TIMEOUT = 10.0  # s that a fit or an export under way may delay the end


class Session:
    """Opens and closes boards and files. All that belongs to one of them is on its `Desk`.

    The methods wait for the hardware and the disk, and raise what goes wrong.

    Attributes:
        log: Collects every message. Its own alert is for no desk, as when a file fails to open.
        views: The settings that each board or file had when it was last closed, by its store name.
    """

    def __init__(self) -> None:
        self.log = Log()
        self.bench = Bench(self.log)
        self.views: dict[str, View] = {}
        self.board_desk: Desk | None = None
        self.file_desk: Desk | None = None
        self._empty_desk = Desk(None, self.bench, self.log)
        self._desks_lock = threading.RLock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def desk(self) -> Desk:
        """The desk on the screen. A board goes on running behind a file."""
        return self.file_desk or self.board_desk or self._empty_desk

    @property
    def open_desks(self) -> list[Desk]:
        return [desk for desk in (self.board_desk, self.file_desk) if desk]

    @property
    def board(self) -> LiveBoard | None:
        desk = self.board_desk
        return desk.board if desk else None

    @property
    def is_lent(self) -> bool:
        """Whether a calibration or a plan has the board and the generator to itself."""
        desk = self.board_desk
        return bool(desk and desk.is_lent)

    @property
    def alert(self) -> LogMessage | None:
        """The newest warning or error that concerns what is on the screen."""
        alerts = filter(None, (self.log.alert, self.desk.log.alert))
        return max(alerts, key=lambda message: message.time, default=None)

    @property
    def all_views(self) -> dict[str, View]:
        """`views`, together with the settings of the open desks. The newest come last."""
        views = dict(self.views)
        for desk in self.open_desks:
            _remember_view(views, desk)
        return views

    def dismiss_alert(self) -> None:
        self.log.alert = self.desk.log.alert = None

    def unsaved_work(self, quitting: bool = False) -> list[str]:
        """Return a line for each thing that closing the open desks, or quitting, would lose."""
        lines = [line for desk in self.open_desks for line in desk.unsaved_work()]
        if quitting:
            lines += map(unsaved_profile_text, self.bench.keeper.unkept)
        return list(dict.fromkeys(lines))

    def connect(
        self, address: str, profile: Profile | StrPath | None = None, recalls: bool = True
    ) -> None:
        """Run the board at ``address`` in place of the running one, and close any open file.

        If the connection fails, the running board goes on. The exception is an address of that
        same device, which has to be closed before it can be opened again. Without a ``profile``
        the new board gets its kept one, unless ``recalls`` is false.
        """
        running = self.board
        if running and running.recording:
            raise InputError("The board is being recorded. End the recording first.")
        if running and not running.bench and _device_of(running.address) == _device_of(address):
            self.disconnect()
        log, keeper = Log(self.log), self.bench.keeper
        with log.logging_warnings():
            board = LiveBoard(connect(address, profile=profile), log)
            log.add("info", f"Connected to {board.name} on {board.address}")
            keeper.read()
            kept = keeper.recall(board) if recalls and profile is None else None
            if kept and not board.connection.identity.serial:
                log.add(
                    "warning",
                    f"This board has no serial number, and has the profile that was {kept} for "
                    f"{board.name}. If it is another one, calibrate it, or look under History.",
                )
        self._set_desks(Desk(board, self.bench, log, self.all_views.get(board.store_name)), None)

    def disconnect(self) -> None:
        self._set_desks(None, self.file_desk)

    def open(
        self,
        path: StrPath,
        profile: StrPath | None = None,
        options: Mapping[str, Any] | None = None,
        input: StrPath | None = None,
    ) -> None:
        """Show a recording or a capture, with the ``input`` from another file if one is named.

        ``options`` are those of `station.load`.
        """
        given_profile = None if profile is None else Profile.load(profile)
        log, keeper = Log(self.log), self.bench.keeper
        with log.logging_warnings():
            playback = Playback(Path(path), given_profile, options or {}, log)
            keeper.read()
            if not given_profile:
                keeper.recall(playback)
            if playback.recording and not playback.profile:  # try that of the board that made it
                keeper.recall(playback, name_of(playback.recording))
            if input is not None:
                playback.add_input(Path(input))
        view = self.all_views.get(playback.store_name)
        with self._desks_lock:
            self._set_desks(self.board_desk, Desk(playback, self.bench, log, view))

    def open_together(self, paths: Sequence[Path]) -> None:
        """Open files that were dropped at once: events, and perhaps their input and a profile."""
        profiles = [path for path in paths if path.suffix.lower() == ".toml"]
        data_files = [path for path in paths if path not in profiles]
        if len(profiles) > 1 or len(data_files) > 2:
            raise InputError("Drop one file of events, with at most its input and its profile.")
        profile = next(iter(profiles), None)
        if len(data_files) == 2:
            events, input = data_files if _has_events(data_files[0]) else reversed(data_files)
            self.open(events, profile, input=input)
        elif data_files:
            self.open(data_files[0], profile)
        elif profile:
            self.desk.use_profile(profile)

    def close_file(self) -> None:
        """Close the file, and go back to the board."""
        with self._desks_lock:
            self._set_desks(self.board_desk, None)

    def other_board_of(self, path: Path) -> str | None:
        """Return the address of a plan's board, unless that is the very board that is running."""
        plan = read_plan(path)
        return None if is_board_of(plan, self.board) else plan.board

    def run_plan(self, path: Path) -> PlanRun:
        """Put a plan's own board and channels on the screen, and start the plan."""
        plan = read_plan(path)
        if self.is_lent:
            raise InputError(BOARD_IS_BUSY)
        if not is_board_of(plan, self.board):
            self.connect(plan.board, plan.profile)
        self.close_file()
        self.desk.scope.adjust(channel=plan.channels[0], beside=plan.channels)
        return self.desk.run_plan(PlanRun(path, None))

    def close(self) -> None:
        """End the recording in order, and switch the generator off."""
        for desk in self.open_desks:
            desk.cancel()
        self.bench.board_jobs.wait()
        self._set_desks(None, None)
        self.bench.fits.wait(_CLOSE_TIMEOUT)
        self.bench.jobs.wait(_CLOSE_TIMEOUT)

    def _set_desks(self, board_desk: Desk | None, file_desk: Desk | None) -> None:
        """Make these the open desks, and close any others."""
        with self._desks_lock:
            before, shown = self.open_desks, self.desk
            self.board_desk = board_desk
            self.file_desk = file_desk
            if self.desk is not shown:
                self.log.alert = None
            for desk in self.open_desks:
                desk.is_shown = desk is self.desk
            closed = [desk for desk in before if desk not in self.open_desks]
            for desk in closed:
                _remember_view(self.views, desk)
        for desk in closed:
            desk.close()


def _remember_view(views: dict[str, View], desk: Desk) -> None:
    """Put a desk's settings last in ``views``, without those that hold only for the moment."""
    assert desk.source is not None
    view = desk.scope.view
    mode = "auto" if view.mode == "single" else view.mode
    views.pop(desk.source.store_name, None)
    views[desk.source.store_name] = replace(view, mode=mode, found_band=None, found_smooth=False)
    for oldest in list(views)[:-_MAX_KEPT_VIEWS]:
        del views[oldest]


def _device_of(address: str) -> str:
    """Return the port or instrument that an address names, without its scheme and its options."""
    name = address.strip().partition("?")[0].rpartition("://")[2]
    return os.path.realpath(name).casefold()  # a port may also be named by a link to it


def _has_events(path: Path) -> bool:
    with suppress(InputError):
        return len(load(path).events) > 0
    return False
