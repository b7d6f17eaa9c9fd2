"""A conversation with one oscilloscope, which is left set as it was found."""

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
_FEWEST = 2  # channels, of any model


class Replaced(DeviceError):
    """Another instrument answers at the oscilloscope's address."""


class Oscilloscope:
    """One of the families in `DIALECTS`, of which ``channels`` are used.

    Attributes:
        identity: Its reply to ``*IDN?``.
        dialect: Its family's commands.
        screen_seconds: About as long as a record lasts, by the time base when it was prepared.
    """

    def __init__(
        self, resource: str, channels: Sequence[int], dialect: str | None, timeout: float | None
    ) -> None:
        self._instrument = Instrument(resource, TIMEOUT if timeout is None else timeout)
        self._link, self._channels = ScopeLink(self._instrument), channels
        self._found: dict[str, str] = {}  # the first value of each setting that was changed
        self._lacking: set[str] = set()  # the settings that this model does not have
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
        """Stop it, and set what a whole and true record needs. Its user may have changed that."""
        link, dialect = self._link, self.dialect
        if (identity := identify(self._instrument)) != self.identity:
            raise Replaced(f"{self._name} now calls itself {identity[:80]!r}. Connect to it again.")
        running = dialect.is_running(link)
        self._was_running = running if self._was_running is None else self._was_running
        for channel in self._channels:
            if channel > _FEWEST and self._value_of(_for(dialect.settings[0], channel)) is None:
                raise self._no_channel(channel)
        wrong = []
        for setting in self._settings():
            value = self._value_of(setting)
            is_wrong = setting.wanted is not None and not _will_do(setting, value or "")
            if value is not None and (is_wrong or setting.wanted is None):
                self._found.setdefault(setting.header, value)
            if is_wrong:
                wrong.append(setting)
        link.write(*(f"{setting.header} {setting.wanted}" for setting in wrong), dialect.stop)
        for setting in wrong:
            if (value := self._value_of(setting)) is not None and not _will_do(setting, value):
                raise DeviceError(
                    f"{self._name} keeps {setting.header} at {value[:40]!r}, and the station needs "
                    f"{setting.wanted}. Set that by hand, or press Default Setup."
                )
        division = as_number(self._value_of(PanelSetting(dialect.time_base)) or "")
        self.screen_seconds = _DIVISIONS * division if division > 0 else 0.0

    def arm(self) -> None:
        """Start one record."""
        self.dialect.arm(self._link)

    def force(self) -> None:
        """Trigger it, if it is waiting for that."""
        self._link.write(self.dialect.force)

    def has_finished(self) -> bool:
        """Whether it says that the record is complete. See the dialect's ``stale``."""
        if self.dialect.has_finished:
            return self.dialect.has_finished(self._link)
        return not self.dialect.is_running(self._link)

    def fetch(self) -> dict[int, ChannelRecord]:
        """Read each channel of the finished record."""
        traces = {}
        for channel in self._channels:
            self._select(channel)
            traces[channel] = trace = self.dialect.transfer(self._link, channel)
            first = traces[self._channels[0]]
            if not (trace.step > 0 and trace.scale > 0):
                raise self._link.unusable(f"states no scale for CH{channel}")
            low, high = int(trace.codes.min()), int(trace.codes.max())
            if low < trace.lowest or high >= trace.lowest + trace.levels:
                raise self._link.unusable(f"sent codes beyond the stated range of CH{channel}")
            if (len(trace.codes), trace.step) != (len(first.codes), first.step):
                raise self._link.unusable("sent channels of different lengths")
        return traces

    def close(self) -> None:
        """Put back the settings, and let it run again if it did. It may be called twice."""
        found, self._found = self._found, {}
        was_running, self._was_running = self._was_running, None
        try:
            if was_running is not None:
                self._put_back(found, was_running)
        except DeviceError as error:
            warn(f"The oscilloscope's settings could not be put back. {error}")
        finally:
            self._instrument.close()

    def _put_back(self, found: dict[str, str], was_running: bool) -> None:
        link, dialect = self._link, self.dialect
        if identify(self._instrument) != self.identity:
            raise Replaced("Another instrument has taken its address.")
        link.write(dialect.stop, *(f"{header} {found[header]}" for header in reversed(found)))
        link.write(*dialect.run if was_running else [dialect.stop])
        dialect.is_running(link)  # once this is answered, all before it has been done

    def _settings(self) -> list[PanelSetting]:
        """Return those of the dialect, with one for each channel where they differ by channel."""
        source = [PanelSetting(self.dialect.source.header)] if self.dialect.source else []
        each = (_for(setting, n) for setting in self.dialect.settings for n in self._channels)
        return [*dict.fromkeys(each), *source]

    def _value_of(self, setting: PanelSetting) -> str | None:
        """Return None if this model lacks the setting, which it shows by saying nothing."""
        if setting.header not in self._lacking:
            with suppress(NoAnswer):
                return self._link.text(f"{setting.header}?")
            self.dialect.is_running(self._link)  # raises if it has fallen silent altogether
            self._lacking.add(setting.header)
        return None

    def _select(self, channel: int) -> None:
        """Make it the channel to be read. Were that refused unseen, another one would be read."""
        if self.dialect.source:
            source = _for(self.dialect.source, channel)
            self._link.write(f"{source.header} {source.wanted}")
            if not _will_do(source, self._link.text(f"{source.header}?")):
                raise self._no_channel(channel)

    def _no_channel(self, channel: int) -> InputError:
        return InputError(f"{self._name} has no channel CH{channel}. Name one that it has.")


def _for(setting: PanelSetting, channel: int) -> PanelSetting:
    texts = {key: text.format(n=channel) for key, text in vars(setting).items() if text}
    return replace(setting, **texts)


def _will_do(setting: PanelSetting, value: str) -> bool:
    return bool(re.match(setting.accepted or setting.wanted or "", value, re.IGNORECASE))
