"""Saving each profile that a board or a file is given, and bringing it back the next time.

The profiles go into the user's `CalibrationStore`, under each source's *store name*.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

from firmware_interface.model import Profile
from firmware_interface.support.errors import InputError, StationError, describe
from station.calibrate.store import CalibrationStore, KeptCalibration
from station.live.log import Log


class ProfileOwner(Protocol):
    """A board or a file, as far as the keeper needs it."""

    profile: Profile | None
    log: Log

    @property
    def store_name(self) -> str: ...

    def use_profile(self, profile: Profile | None) -> None: ...


class Keeper:
    """Puts every profile that is measured, typed or loaded into the store at once.

    If the store cannot be written, the user is warned and the profile is still used.

    Attributes:
        entries: All of the store, as last read.
        unkept: The profiles that could not be written, by store name.
    """

    def __init__(self, log: Log) -> None:
        self.entries: tuple[KeptCalibration, ...] = ()
        self.unkept: dict[str, Profile] = {}
        self._log = log
        self._store = CalibrationStore()
        self._lock = threading.RLock()
        self._draft: KeptCalibration | None = None  # the entry that the last typed value made

    def entry_in_use(self, source: ProfileOwner) -> KeptCalibration | None:
        """Return the entry with a source's profile: its own, or else another source's."""
        equal_entries = (entry for entry in self.entries if entry.profile == source.profile)
        return self._entry_with(source, source.profile) or next(equal_entries, None)

    def listed_for(self, source: ProfileOwner | None) -> list[KeptCalibration]:
        """Return a source's entries, then those that other sources use; each the newest first."""
        name = source.store_name if source else None
        others = [entry for entry in self.entries if entry.board != name and entry.current]
        others.sort(key=lambda entry: entry.date, reverse=True)
        return [entry for entry in self.entries if entry.board == name] + others

    def read(self) -> None:
        """Read the store again into `entries`."""
        with self._lock, self._log.catching():
            store = self._store
            self.entries = tuple(entry for name in store.boards() for entry in store.history(name))

    def recall(self, source: ProfileOwner, name: str | None = None) -> KeptCalibration | None:
        """Give a source the profile that it had last time, or that of the board ``name``.

        Return its entry, or None if there is none that suits.
        """
        for entry in self.entries:
            if entry.current and entry.board == (name or source.store_name):
                try:
                    source.use_profile(entry.profile)
                except InputError as error:
                    source.log.add("warning", f"The kept profile does not suit any more. {error}")
                    return None
                self._log.add("info", f"The profile of {entry.board} was {entry}.")
                return entry
        return None

    def use(self, source: ProfileOwner, profile: Profile | None, method: str | None = None) -> None:
        """Give a source a profile, now and the next time.

        ``method`` says where a profile that is no calibration came from: "typed" or "loaded".
        Without one, such a profile makes no new entry: the store goes back to the entry that has
        it, or to none. Values that are typed one after another leave a single entry.
        """
        source.use_profile(profile)
        with self._writing(source, profile):
            draft = self._draft
            self._draft = None
            if profile is None or (method is None and not profile.calibration):
                self._store.restore(source.store_name, self._entry_with(source, profile))
                return
            paths_before = {entry.path for entry in self.entries}
            entry = self._store.keep(source.store_name, profile, method=method)
            if method != "typed":
                return
            # An entry that existed before the typing began is never a draft, and never deleted.
            is_draft = entry.path not in paths_before
            if draft and draft.board == entry.board:
                if draft.path == entry.path:
                    is_draft = True
                else:
                    draft.path.unlink(missing_ok=True)
            self._draft = entry if is_draft else None

    def keep(self, source: ProfileOwner, profile: Profile) -> None:
        """Put a profile into the store without using it."""
        with self._writing(source, profile):
            self._store.keep(source.store_name, profile, use=False)

    def _entry_with(self, source: ProfileOwner, profile: Profile | None) -> KeptCalibration | None:
        """Return the newest of a source's entries that holds this profile."""
        for entry in self.entries:
            if entry.board == source.store_name and entry.profile == profile:
                return entry
        return None

    @contextmanager
    def _writing(self, source: ProfileOwner, profile: Profile | None) -> Iterator[None]:
        """Lock the store for a write, turn a failure into a warning, and read the store again."""
        name = source.store_name
        with self._lock:
            try:
                yield
                self.unkept.pop(name, None)
            except (OSError, StationError) as error:
                if profile:
                    self.unkept[name] = profile
                advice = "Save it to a file with File, Save profile."
                source.log.add("warning", f"The profile is not kept. {describe(error)} {advice}")
            self.read()
