"""Which profile a board or a file has, and that it is still there the next time."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

from firmware_interface.model import Profile
from firmware_interface.support.errors import InputError, StationError, describe
from station.calibrate.store import CalibrationStore, KeptCalibration
from station.live.log import Log


class Owner(Protocol):
    """A board or a file. ``owner`` is its name in the store."""

    profile: Profile | None
    log: Log

    @property
    def owner(self) -> str: ...

    def use(self, profile: Profile | None) -> None: ...


class Keeper:
    """Every profile that is measured, typed or loaded goes into the store at once.

    Attributes:
        entries: All of the store, as last read.
        unkept: What the store could not take, by owner.
    """

    def __init__(self, log: Log) -> None:
        self._log, self._store, self._lock = log, CalibrationStore(), threading.RLock()
        self.entries: tuple[KeptCalibration, ...] = ()
        self.unkept: dict[str, Profile] = {}
        self._draft: KeptCalibration | None = None

    def entry_of(self, source: Owner) -> KeptCalibration | None:
        """The entry that a source's profile is."""
        same = [kept for kept in self.entries if kept.profile == source.profile]
        return next((kept for kept in same if kept.board == source.owner), next(iter(same), None))

    def listed_for(self, source: Owner | None) -> list[KeptCalibration]:
        """Its own, the newest first, and then those that the others use."""
        owner = source and source.owner
        others = [kept for kept in self.entries if kept.board != owner and kept.current]
        others.sort(key=lambda kept: kept.date, reverse=True)
        return [kept for kept in self.entries if kept.board == owner] + others

    def read(self) -> None:
        with self._lock, self._log.catching():
            store = self._store
            self.entries = tuple(kept for name in store.boards() for kept in store.history(name))

    def recall(self, source: Owner, name: str | None = None) -> KeptCalibration | None:
        """Give a source the profile that it had last time, or that of the board ``name``."""
        for kept in self.entries:
            if kept.current and kept.board == (name or source.owner):
                try:
                    source.use(kept.profile)
                except InputError as error:
                    source.log.add("warning", f"The kept profile does not suit any more. {error}")
                    return None
                self._log.add("info", f"The profile of {kept.board} was {kept}.")
                return kept
        return None

    def use(self, source: Owner, profile: Profile | None, method: str | None = None) -> None:
        """Values that are typed one after another leave one entry."""
        source.use(profile)
        with self._keeping(source, profile):
            draft, self._draft = self._draft, None
            if profile is None or (method is None and not profile.calibration):
                self._store.restore(source.owner, self._own(source, profile))
                return
            known = {kept.path for kept in self.entries}
            kept = self._store.keep(source.owner, profile, method=method)
            if draft and method == "typed" and draft.board == kept.board:
                if draft.path == kept.path:
                    known.discard(kept.path)
                else:
                    draft.path.unlink(missing_ok=True)
            self._draft = kept if method == "typed" and kept.path not in known else None

    def keep(self, source: Owner, profile: Profile) -> None:
        """Keep one without using it."""
        with self._keeping(source, profile):
            self._store.keep(source.owner, profile, use=False)

    def _own(self, source: Owner, profile: Profile | None) -> KeptCalibration | None:
        own = (kept for kept in self.entries if kept.board == source.owner)
        return next((kept for kept in own if kept.profile == profile), None)

    @contextmanager
    def _keeping(self, source: Owner, profile: Profile | None) -> Iterator[None]:
        owner = source.owner
        with self._lock:
            try:
                yield
                self.unkept.pop(owner, None)
            except (OSError, StationError) as error:
                if profile:
                    self.unkept[owner] = profile
                advice = "Save it to a file with File, Save profile."
                source.log.add("warning", f"The profile is not kept. {describe(error)} {advice}")
            self.read()
