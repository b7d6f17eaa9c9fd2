"""A form of the encoder kind's own keys. The picture follows as one types."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from pyqtgraph.Qt import QtWidgets

from firmware_interface.model import Encoder, Profile
from firmware_interface.model.encoders import KINDS, Key, all_keys
from firmware_interface.model.units import round_to_digits
from firmware_interface.support.errors import InputError
from station.gui.number_field import Number, key_field
from station.gui.widgets import Choice, Form, Paragraph, check_box, label, restyle, wide_first_row
from station.live import typed_values
from station.live.desk import Desk
from station.live.trust import describe_uncertainty

_ASSUMED_RATE = 1e4  # events a second, for a guess that is made before the rate is known
# The unit and the tooltip of three fields whose product is the threshold.
_PARTS = {
    "R": ("Ω", "The integrator's resistor. With C and Level it gives the threshold"),
    "C": ("F", "The integrator's capacitor"),
    "Level": ("V", "The comparator's threshold voltage; for a Schmitt trigger, half its width"),
}


class ValuesPanel(Form):
    """A row for each key of any encoder kind, of which those of the chosen channel are shown.

    Attributes:
        fields: The keys that are numbers.
        uncertainties: The label beside each of those.
        flags: The keys that are true or false.
        words: The keys that are one of a few words.
        parts: R, C and the level, from which the threshold can be typed in.
    """

    def __init__(self, desk: Desk) -> None:
        super().__init__()
        self._desk = desk
        self._problem = ""
        self._uncertainties_shown_for: object = None
        self.kind = Choice()
        self.heading = Paragraph("heading")
        self.parts = {
            name: Number(unit, (1e-18, 1e15), relative_step=0.01, optional=True, empty_text="")
            for name, (unit, _) in _PARTS.items()
        }
        self.fields: dict[str, Number] = {}
        self.uncertainties: dict[str, QtWidgets.QLabel] = {}
        self.flags: dict[str, QtWidgets.QCheckBox] = {}
        self.words: dict[str, Choice] = {}
        self.terms = check_box("Terms beyond the textbook", "Show the keys of all circuit terms")
        self.problem = Paragraph("caution")
        self.add_wide(self.heading)
        self.add("Kind", self.kind, "The encoder's circuit. Another one starts from a guess")
        self.add_wide(self.problem)
        keys = all_keys()
        for name in sorted(keys, key=lambda name: bool(keys[name].term)):  # the textbook's first
            self._add_key(name, keys[name])
            if name == "threshold":
                self._add_parts()
        self.bandwidth = Number("Hz", (1e-6, 1e10), optional=True)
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
        profile, chosen = self._desk.profile, self._desk.shown_channels[0]
        encoder = None
        if profile and chosen < len(profile.channels) and profile.has_values(chosen):
            encoder = profile.channels[chosen]
        if profile and len(profile.channels) > 1:
            self.heading.show_text(f"Channel {profile.name_of(chosen)}")
        else:
            self.heading.show_text("")
        kinds = [(f"{name}: {kind.description}", name) for name, kind in KINDS.items()]
        self.kind.offer(kinds if encoder else [("Pick one", None), *kinds])
        self.kind.show_value(encoder.kind if encoder else None)
        self._show_rows(encoder)
        if profile and encoder and (profile, chosen) != self._uncertainties_shown_for:
            self._uncertainties_shown_for = profile, chosen
            self._show_uncertainties(profile, chosen)
        if not self._desk.bench.jobs.activity:  # or a change on its way would be shown undone
            self._show_values(profile, encoder)
        self.problem.show_text(self._problem)

    def _add_key(self, name: str, key: Key) -> None:
        if isinstance(key.default, bool):
            self.flags[name] = flag = check_box("", key.meaning)
            flag.clicked.connect(partial(self._set, name))
            self.add(name, flag, key.meaning)
        elif key.choices:
            self.words[name] = choice = Choice()
            choice.offer([("as the edges show", None), *((word, word) for word in key.choices)])
            choice.edited.connect(partial(self._set, name))
            self.add(name, choice, key.meaning)
        elif not isinstance(key.default, tuple):  # a table over time is not typed in
            self.fields[name] = field = key_field(key, optional=True)
            field.typed.connect(partial(self._set, name))
            self.uncertainties[name] = label("", "muted", "One standard deviation")
            self.add(name, wide_first_row(field, self.uncertainties[name]), key.meaning)

    def _add_parts(self) -> None:
        for part, (_, tip) in _PARTS.items():
            self.add(f"   or {part}" if part == "R" else f"   × {part}", self.parts[part], tip)
            self.parts[part].typed.connect(self._set_threshold_from_parts)

    def _show_rows(self, encoder: Encoder | None) -> None:
        """Show the rows of an encoder's keys. A term with no value shows only on request."""
        schema = encoder.schema() if encoder else {}
        values = encoder.parameters if encoder else {}
        for name, field in (self.fields | self.flags | self.words).items():
            key = schema.get(name)
            is_asked_for = self.terms.isChecked() or field.hasFocus()
            is_shown = key is not None and (not key.term or name in values or is_asked_for)
            self.show_row(field.parent() if name in self.fields else field, is_shown)
        self.show_row(self.bandwidth, encoder is not None)
        for part in self.parts.values():
            self.show_row(part, "threshold" in schema)
        self.terms.setVisible(any(key.term for key in schema.values()))

    def _show_values(self, profile: Profile | None, encoder: Encoder | None) -> None:
        values = encoder.parameters if encoder else {}
        for name, field in self.fields.items():
            field.show_value(values.get(name))
        for name, flag in self.flags.items():
            flag.setChecked(bool(values.get(name)))
        for name, choice in self.words.items():
            choice.show_value(encoder.words.get(name) if encoder else None)
        self.bandwidth.show_value(profile.bandwidth if profile else None)

    def _show_uncertainties(self, profile: Profile, channel: int) -> None:
        for name in self.fields.keys() & profile.channels[channel].schema().keys():
            text, is_determined = describe_uncertainty(profile, channel, name)
            self.uncertainties[name].setText(text)
            self.uncertainties[name].setVisible(bool(text))
            restyle(self.uncertainties[name], "muted" if is_determined else "guess")
            restyle(self.fields[name], "" if is_determined else "guess")

    def _set(self, name: str, value: Any) -> None:
        channel = self._desk.shown_channels[0]
        self._change(
            lambda profile: profile and typed_values.with_value(profile, channel, name, value)
        )

    def _set_threshold_from_parts(self) -> None:
        factors = [part.typed_value for part in self.parts.values()]
        if all(factors):
            self._set("threshold", round_to_digits(math.prod(filter(None, factors)), 12))

    def _set_kind(self, kind: str | None) -> None:
        source, analysis = self._desk.source, self._desk.analysis
        channel = self._desk.shown_channels[0]
        if source is None:
            return
        interval = source.channels / (analysis.rate or source.rate or _ASSUMED_RATE)

        def changed(profile: Profile | None) -> Profile:
            if profile is None:
                guessed = kind or analysis.kind or next(iter(KINDS))
                return typed_values.first_guess(guessed, source.channels, interval)
            return typed_values.with_kind(profile, channel, kind, interval) if kind else profile

        self._change(changed)

    def _change(self, changed: Callable[[Profile | None], Profile | None]) -> None:
        """Give the source the profile that ``changed`` makes of its own, in the background.

        A number that is half typed is often wrong, so a problem shows here, not in the banner.
        """
        desk, source = self._desk, self._desk.source

        def job() -> None:
            try:
                if source and (profile := changed(source.profile)) != source.profile:
                    desk.bench.keeper.use(source, profile, "typed")
                self._problem = ""
            except InputError as error:
                self._problem = str(error)

        desk.submit_job("Changing the profile", job)
