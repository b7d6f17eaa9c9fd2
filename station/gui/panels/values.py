"""A form of the encoder kind's own keys. The picture follows as one types."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from pyqtgraph.Qt import QtWidgets

from firmware_interface.model import Profile
from firmware_interface.model.encoders import KINDS, all_keys
from firmware_interface.support.errors import InputError
from station.gui.widgets import (
    Choice,
    Form,
    Number,
    Paragraph,
    check_box,
    key_field,
    label,
    restyle,
    row,
)
from station.live import typed_values
from station.live.desk import Desk
from station.live.trust import describe_uncertainty

_PARTS = {
    "R": ("Ω", "The integrator's resistor. With C and Level it gives the threshold"),
    "C": ("F", "The integrator's capacitor"),
    "Level": ("V", "The comparator's threshold voltage; for a Schmitt trigger, half its width"),
}


class ValuesPanel(Form):
    def __init__(self, desk: Desk) -> None:
        super().__init__()
        self._desk, self._problem = desk, ""
        self._doubted: object = None
        self.kind, self.heading = Choice(), Paragraph("heading")
        self.parts = {
            name: Number(unit, (1e-18, 1e15), relative=0.01, automatic=True, empty="")
            for name, (unit, _) in _PARTS.items()
        }
        self.fields: dict[str, Number] = {}
        self.doubts: dict[str, QtWidgets.QLabel] = {}  # what is known of each field's error
        self.flags: dict[str, QtWidgets.QCheckBox] = {}
        self.words: dict[str, Choice] = {}
        self.terms = check_box("Terms beyond the textbook", "Show the keys of all circuit terms")
        self.problem = Paragraph("caution")
        self.add_wide(self.heading)
        self.add("Kind", self.kind, "The encoder's circuit. Another one starts from a guess")
        self.add_wide(self.problem)
        for name, key in sorted(all_keys().items(), key=lambda entry: bool(entry[1].term)):
            if isinstance(key.default, bool):
                self.flags[name] = flag = check_box("", key.meaning)
                flag.clicked.connect(partial(self._set, name))
                self.add(name, flag, key.meaning)
            elif key.choices:
                self.words[name] = word = Choice()
                word.offer([("as the edges show", None), *((each, each) for each in key.choices)])
                word.edited.connect(partial(self._set, name))
                self.add(name, word, key.meaning)
            elif not isinstance(key.default, tuple):  # a table over time is not typed in
                self.fields[name] = field = key_field(key, automatic=True)
                field.typed.connect(partial(self._set, name))
                self.doubts[name] = label("", "muted", "One standard deviation")
                self.add(name, line := row(field, self.doubts[name]), key.meaning)
                line.layout().setStretch(0, 1)
            if name == "threshold":
                for part, (_, tip) in _PARTS.items():
                    self.add(
                        f"   or {part}" if part == "R" else f"   × {part}", self.parts[part], tip
                    )
                    self.parts[part].typed.connect(self._multiply)
        self.bandwidth = Number("Hz", (1e-6, 1e10), automatic=True)
        self.bandwidth.edited.connect(partial(self._set, "bandwidth"))
        self.add("bandwidth", self.bandwidth, "The input's highest frequency. Empty: it is found")
        self.add_wide(self.terms)
        self.fields["threshold"].typed.connect(lambda _: self.parts["Level"].show_value(None))
        self.kind.edited.connect(self._set_kind)

    def begin(self) -> None:
        """Give a source that has no profile a first guess, and put the cursor in the form."""
        self._set_kind(None)
        self.kind.setFocus()

    def refresh(self) -> None:
        source = self._desk.source
        profile = source and source.profile
        channels, chosen = profile.channels if profile else (), self._desk.shown_channels[0]
        has_values = profile and chosen < len(channels) and profile.has_values(chosen)
        encoder = channels[chosen] if has_values else None
        self.heading.say(f"Channel {profile.name_of(chosen)}" if profile and channels[1:] else "")
        kinds = [(f"{name}: {kind.description}", name) for name, kind in KINDS.items()]
        self.kind.offer(kinds if encoder else [("Pick one", None), *kinds])
        self.kind.show_value(encoder and encoder.kind)
        schema, given = (encoder.schema(), encoder.parameters) if encoder else ({}, {})
        for name, field in (self.fields | self.flags | self.words).items():
            key = schema.get(name)
            wanted = key and (not key.term or name in given or self.terms.isChecked())
            line = field.parent() if name in self.fields else field
            self.show_row(line, bool(wanted or field.hasFocus()) and key is not None)
        if profile and encoder and (profile, chosen) != self._doubted:
            self._doubted = profile, chosen
            self._show_doubts(profile, chosen)
        if not self._desk.bench.jobs.activity:
            for name, field in self.fields.items():
                field.show_value(given.get(name))
            for name, flag in self.flags.items():
                flag.setChecked(bool(given.get(name)))
            for name, word in self.words.items():
                word.show_value(encoder and encoder.words.get(name))
            self.bandwidth.show_value(profile.bandwidth if profile else None)
        self.show_row(self.bandwidth, encoder is not None)
        for part in self.parts.values():
            self.show_row(part, "threshold" in schema)
        self.terms.setVisible(any(key.term for key in schema.values()))
        self.problem.say(self._problem)

    def _show_doubts(self, profile: Profile, channel: int) -> None:
        for name in self.fields.keys() & profile.channels[channel].schema().keys():
            text, is_determined = describe_uncertainty(profile, channel, name)
            self.doubts[name].setText(text)
            self.doubts[name].setVisible(bool(text))
            restyle(self.doubts[name], "muted" if is_determined else "guess")
            restyle(self.fields[name], "" if is_determined else "guess")

    def _set(self, name: str, value: Any) -> None:
        channel = self._desk.shown_channels[0]
        self._change(
            lambda profile: profile and typed_values.with_value(profile, channel, name, value)
        )

    def _multiply(self) -> None:
        factors = [part.typed_value for part in self.parts.values()]
        if all(factors):
            self._set("threshold", float(f"{math.prod(filter(None, factors)):.12g}"))

    def _set_kind(self, kind: str | None) -> None:
        source, analysis = self._desk.source, self._desk.analysis
        channel = self._desk.shown_channels[0]
        if source is None:
            return
        interval = source.channels / (analysis.rate or source.rate or 1e4)

        def changed(profile: Profile | None) -> Profile:
            if profile is None:
                guessed = kind or analysis.kind or next(iter(KINDS))
                return typed_values.first_guess(guessed, source.channels, interval)
            return typed_values.with_kind(profile, channel, kind, interval) if kind else profile

        self._change(changed)

    def _change(self, changed: Callable[[Profile | None], Profile | None]) -> None:
        """A number that is half typed is often wrong, which is said here, not in the banner."""
        desk, source = self._desk, self._desk.source

        def job() -> None:
            try:
                if source and (profile := changed(source.profile)) != source.profile:
                    desk.bench.keeper.use(source, profile, "typed")
                self._problem = ""
            except InputError as error:
                self._problem = str(error)

        desk.submit_job("Changing the profile", job)
