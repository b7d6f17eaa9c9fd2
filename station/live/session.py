"""A bench session: a board's desk, and perhaps that of a file on top of it."""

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
from station.live.desk import Desk
from station.live.log import Log, LogMessage
from station.live.planning import PlanRun, is_board_of
from station.live.playback import Playback
from station.live.view import View
from station.plans.plan import read_plan

_KEPT_VIEWS = 30  # boards and files whose settings come back with them
_LAST_JOBS = 10.0  # s that an export under way may delay the end


class Session:
    """Which board and file are open. All that belongs to one of them is on its `Desk`.

    The methods wait for the hardware and the disk, and raise what goes wrong.

    Attributes:
        log: Has every message. Its own alert is of no desk, such as a file that would not open.
        views: By a board's or a file's name, its settings when it was last closed.
    """

    def __init__(self) -> None:
        self.log = Log()
        self.bench = Bench(self.log)
        self.views: dict[str, View] = {}
        self.board_desk: Desk | None = None
        self.file_desk: Desk | None = None
        self._empty_desk = Desk(None, self.bench, self.log)
        self._changing = threading.RLock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def desk(self) -> Desk:
        """The one on the screen. A board goes on behind a file."""
        return self.file_desk or self.board_desk or self._empty_desk

    @property
    def open_desks(self) -> list[Desk]:
        return [desk for desk in (self.board_desk, self.file_desk) if desk]

    @property
    def board(self) -> LiveBoard | None:
        desk = self.board_desk
        return desk.board if desk else None

    @property
    def lent(self) -> bool:
        """Whether a calibration or a plan has the board and the generator to itself."""
        desk = self.board_desk
        return bool(desk and desk.lent)

    @property
    def alert(self) -> LogMessage | None:
        """The newest warning or error that concerns what is on the screen."""
        alerts = filter(None, (self.log.alert, self.desk.log.alert))
        return max(alerts, key=lambda message: message.time, default=None)

    @property
    def all_views(self) -> dict[str, View]:
        """The settings of the open desks too, the newest last."""
        views = dict(self.views)
        for desk in self.open_desks:
            _put_view(views, desk)
        return views

    def dismiss_alert(self) -> None:
        self.log.alert = self.desk.log.alert = None

    def at_stake(self, quitting: bool = False) -> list[str]:
        """Return what would be lost with the open desks, or with the whole session."""
        losses = [loss for desk in self.open_desks for loss in desk.at_stake()]
        for owner in self.bench.keeper.unkept if quitting else ():
            losses.append(f"The profile of {owner}, which could not be kept")
        return list(dict.fromkeys(losses))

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
        with log.hearing():
            board = LiveBoard(connect(address, profile=profile), log)
            log.add("info", f"Connected to {board.name} on {board.address}")
            keeper.read()
            kept = recalls and profile is None and keeper.recall(board)
            if kept and not board.connection.identity.serial:
                log.add(
                    "warning",
                    f"This board has no serial number, and has the profile that was {kept} for "
                    f"{board.name}. If it is another one, calibrate it, or look under History.",
                )
        self._change(Desk(board, self.bench, log, self.all_views.get(board.owner)), None)

    def disconnect(self) -> None:
        self._change(None, self.file_desk)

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
        given = None if profile is None else Profile.load(profile)
        log, keeper = Log(self.log), self.bench.keeper
        with log.hearing():
            playback = Playback(Path(path), given, options or {}, log)
            keeper.read()
            kept = given or keeper.recall(playback)
            if playback.recording and not (kept or playback.profile):
                keeper.recall(playback, name_of(playback.recording))
            if input is not None:
                playback.add_input(Path(input))
        view = self.all_views.get(playback.owner)
        with self._changing:
            self._change(self.board_desk, Desk(playback, self.bench, log, view))

    def open_together(self, paths: Sequence[Path]) -> None:
        """Open files that were dropped at once: events, and perhaps their input and a profile."""
        profiles = [path for path in paths if path.suffix.lower() == ".toml"]
        others = [path for path in paths if path not in profiles]
        if len(profiles) > 1 or len(others) > 2:
            raise InputError("Drop one file of events, with at most its input and its profile.")
        profile = next(iter(profiles), None)
        if len(others) == 2:
            events, input = others if _has_events(others[0]) else reversed(others)
            self.open(events, profile, input=input)
        elif others:
            self.open(others[0], profile)
        elif profile:
            self.desk.use_profile(profile)

    def close_file(self) -> None:
        """Go back to the board."""
        with self._changing:
            self._change(self.board_desk, None)

    def other_board_of(self, path: Path) -> str | None:
        """Return the address of a plan's board, unless that is the very board that is running."""
        plan = read_plan(path)
        return None if is_board_of(plan, self.board) else plan.board

    def run_plan(self, path: Path) -> PlanRun:
        """Put a plan's own board and channels on the screen, and start the plan."""
        plan = read_plan(path)
        if self.lent:
            raise InputError("The board is busy. Wait for the calibration or the plan, or stop it.")
        if not is_board_of(plan, self.board):
            self.connect(plan.board, plan.profile)
        self.close_file()
        self.desk.scope.adjust(channel=plan.channels[0], beside=plan.channels)
        return self.desk.run_plan(PlanRun(path, None))

    def close(self) -> None:
        """End the recording in order, and switch the generator off."""
        for desk in self.open_desks:
            desk.cancel()
        self.bench.controls.wait()
        self._change(None, None)
        self.bench.fits.wait(_LAST_JOBS)
        self.bench.jobs.wait(_LAST_JOBS)

    def _change(self, board_desk: Desk | None, file_desk: Desk | None) -> None:
        """Have these desks open, and close the others."""
        with self._changing:
            before, shown = self.open_desks, self.desk
            self.board_desk, self.file_desk = board_desk, file_desk
            if self.desk is not shown:
                self.log.alert = None
            for desk in self.open_desks:
                desk.is_shown = desk is self.desk
            closed = [desk for desk in before if desk not in self.open_desks]
            for desk in closed:
                _put_view(self.views, desk)
        for desk in closed:
            desk.close()


def _put_view(views: dict[str, View], desk: Desk) -> None:
    """Keep a desk's settings as the newest, without those that hold only for the moment."""
    assert desk.source is not None
    view = desk.scope.view
    mode = "auto" if view.mode == "single" else view.mode
    views.pop(desk.source.owner, None)
    views[desk.source.owner] = replace(view, mode=mode, found_band=None, found_smooth=False)
    for owner in list(views)[:-_KEPT_VIEWS]:
        del views[owner]


def _device_of(address: str) -> str:
    """Return the port or instrument that an address names, without its scheme and its options."""
    name = address.strip().partition("?")[0].rpartition("://")[2]
    return os.path.realpath(name).casefold()  # a port may also be named by a link to it


def _has_events(path: Path) -> bool:
    with suppress(InputError):
        return len(load(path).events) > 0
    return False
