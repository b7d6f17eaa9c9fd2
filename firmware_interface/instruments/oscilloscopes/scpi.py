"""A conversation with one oscilloscope, whose settings are put back at the end."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from firmware_interface.instruments.conversation import dialect_for, identify
from firmware_interface.instruments.instrument import Instrument, NoAnswer
from firmware_interface.instruments.oscilloscopes.dialects import DIALECTS, PanelSetting
from firmware_interface.instruments.oscilloscopes.link import ScopeLink, as_number
from firmware_interface.instruments.oscilloscopes.transfers import ChannelRecord
from firmware_interface.support.errors import DeviceError, InputError, warn

TIMEOUT = 5.0  # s; a deep record takes seconds to be made ready
_DIVISIONS = 14  # across the widest screen
_MIN_CHANNELS = 2  # that every model has


class Replaced(DeviceError):
    """Another instrument answers at the oscilloscope's address."""


class Oscilloscope:
    """An oscilloscope of one of the families in `DIALECTS`.

    To take a record, call `arm`, poll `has_finished`, and then `fetch`.

    Args:
        channels: The numbers of the channels to read.
        dialect: The family's name, or None to recognise it by ``*IDN?``.
        timeout: The seconds to wait for a reply, or None for the default.

    Attributes:
        identity: The reply to ``*IDN?``.
        dialect: The family's commands.
        screen_seconds: About how long a record lasts, by the time base at the last `prepare`.
    """

    def __init__(
        self, resource: str, channels: Sequence[int], dialect: str | None, timeout: float | None
    ) -> None:
        self._instrument = Instrument(resource, TIMEOUT if timeout is None else timeout)
        self._link = ScopeLink(self._instrument)
        self._channels = channels
        self._user_values: dict[str, str] = {}  # the user's value of each setting that was changed
        self._missing_headers: set[str] = set()  # the settings that this model does not have
        self._was_running: bool | None = None
        self.screen_seconds = 0.0
        try:
            self.identity, self.dialect = dialect_for(
                self._instrument, DIALECTS, dialect, "oscilloscope"
            )
            self._name = f"The {self.dialect.name} at {resource}"
            self.prepare()
        except BaseException:
            self.close()
            raise

    def prepare(self) -> None:
        """Stop the oscilloscope, and make the settings that a whole and true record needs.

        Call it before each run, since the user may have changed them on the panel.
        """
        if (identity := identify(self._instrument)) != self.identity:
            raise Replaced(f"{self._name} now calls itself {identity[:80]!r}. Connect to it again.")
        is_running = self.dialect.is_running(self._link)
        if self._was_running is None:
            self._was_running = is_running
        self._require_channels()
        self._correct_and_stop(self._save_and_find_wrong_settings())
        division = as_number(self._value_of(PanelSetting(self.dialect.time_base)) or "")
        self.screen_seconds = _DIVISIONS * division if division > 0 else 0.0

    def arm(self) -> None:
        """Start one record."""
        self.dialect.arm(self._link)

    def force(self) -> None:
        """Force a trigger, if the oscilloscope is waiting for one."""
        self._link.write(self.dialect.force)

    def has_finished(self) -> bool:
        """Return whether the record is said to be complete. See the dialect's ``stale_seconds``."""
        if self.dialect.has_finished:
            return self.dialect.has_finished(self._link)
        return not self.dialect.is_running(self._link)

    def fetch(self) -> dict[int, ChannelRecord]:
        """Read each channel of the finished record."""
        records = {}
        for channel in self._channels:
            self._select(channel)
            records[channel] = record = self.dialect.transfer(self._link, channel)
            first = records[self._channels[0]]
            if not (record.step > 0 and record.scale > 0):
                raise self._link.unusable(f"states no scale for CH{channel}")
            low, high = int(record.codes.min()), int(record.codes.max())
            if low < record.lowest or high >= record.lowest + record.levels:
                raise self._link.unusable(f"sent codes beyond the stated range of CH{channel}")
            if (len(record.codes), record.step) != (len(first.codes), first.step):
                raise self._link.unusable("sent channels of different lengths")
        return records

    def close(self) -> None:
        """Put the settings back, and let the oscilloscope run if it did. It may be called twice."""
        user_values, self._user_values = self._user_values, {}
        was_running, self._was_running = self._was_running, None
        try:
            if was_running is not None:
                self._put_back(user_values, was_running)
        except DeviceError as error:
            warn(f"The oscilloscope's settings could not be put back. {error}")
        finally:
            self._instrument.close()

    def _require_channels(self) -> None:
        switch_on = self.dialect.settings[0]
        for channel in self._channels:
            if channel > _MIN_CHANNELS and self._value_of(_for_channel(switch_on, channel)) is None:
                raise self._no_channel(channel)

    def _save_and_find_wrong_settings(self) -> list[PanelSetting]:
        """Save the user's value of each setting that will change, and return the wrong ones."""
        wrong = []
        for setting in self._settings():
            value = self._value_of(setting)
            is_wrong = setting.wanted is not None and not _is_acceptable(setting, value or "")
            if value is not None and (is_wrong or setting.wanted is None):
                self._user_values.setdefault(setting.header, value)
            if is_wrong:
                wrong.append(setting)
        return wrong

    def _correct_and_stop(self, wrong: list[PanelSetting]) -> None:
        """Give the ``wrong`` settings their wanted values, stop, and read the settings back."""
        commands = [f"{setting.header} {setting.wanted}" for setting in wrong]
        self._link.write(*commands, self.dialect.stop)
        for setting in wrong:
            value = self._value_of(setting)
            if value is not None and not _is_acceptable(setting, value):
                raise DeviceError(
                    f"{self._name} keeps {setting.header} at {value[:40]!r}, and the station needs "
                    f"{setting.wanted}. Set that by hand, or press Default Setup."
                )

    def _put_back(self, user_values: dict[str, str], was_running: bool) -> None:
        link, dialect = self._link, self.dialect
        if identify(self._instrument) != self.identity:
            raise Replaced("Another instrument has taken its address.")
        commands = [f"{header} {value}" for header, value in reversed(user_values.items())]
        link.write(dialect.stop, *commands)
        if was_running:
            link.write(*dialect.run)
        else:
            link.write(dialect.stop)
        dialect.is_running(link)  # once this is answered, all before it has been done

    def _settings(self) -> list[PanelSetting]:
        """Return the dialect's settings, with a copy for each channel of those that have one."""
        copies = [
            _for_channel(setting, channel)
            for setting in self.dialect.settings
            for channel in self._channels
        ]
        settings = list(dict.fromkeys(copies))  # without repeats, and in order
        if self.dialect.source:
            settings.append(PanelSetting(self.dialect.source.header))
        return settings

    def _value_of(self, setting: PanelSetting) -> str | None:
        """Return a setting's value, or None if this model lacks the setting and gives no reply."""
        if setting.header not in self._missing_headers:
            with suppress(NoAnswer):
                return self._link.text(f"{setting.header}?")
            self.dialect.is_running(self._link)  # raises if it has fallen silent altogether
            self._missing_headers.add(setting.header)
        return None

    def _select(self, channel: int) -> None:
        """Pick the channel to be read, and check it. A silent refusal would leave another one."""
        if self.dialect.source:
            source = _for_channel(self.dialect.source, channel)
            self._link.write(f"{source.header} {source.wanted}")
            if not _is_acceptable(source, self._link.text(f"{source.header}?")):
                raise self._no_channel(channel)

    def _no_channel(self, channel: int) -> InputError:
        return InputError(f"{self._name} has no channel CH{channel}. Name one that it has.")


def _for_channel(setting: PanelSetting, channel: int) -> PanelSetting:
    """Return the setting with the channel's number in place of ``{n}``."""
    texts = {key: text.format(n=channel) for key, text in vars(setting).items() if text}
    return replace(setting, **texts)


def _is_acceptable(setting: PanelSetting, value: str) -> bool:
    return bool(re.match(setting.accepted or setting.wanted or "", value, re.IGNORECASE))
