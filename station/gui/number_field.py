"""The field for a number with an SI prefix, such as ``4.7k`` or ``10 nF``."""

from contextlib import suppress
from typing import Any

from pyqtgraph.Qt import QtCore, QtGui, QtWidgets

from firmware_interface.model import format_si, parse_si
from firmware_interface.model.encoders import Key
from firmware_interface.support.errors import InputError
from station.live.view import ladder_step

_Steps = QtWidgets.QAbstractSpinBox.StepEnabledFlag

_UNITS_WITHOUT_PREFIX = ("", "ppm")
_TYPING_PAUSE_MS = 150  # after which a number that is being typed counts


class Number(QtWidgets.QAbstractSpinBox):
    """A field for a quantity. It sends its signals only for the user's own changes.

    Args:
        bounds: The lowest and the highest value, at which the arrows stop.
        step: What an arrow adds.
        relative_step: The share of the value that an arrow adds, if there is no ``step``. With
            neither, the arrows go through 1, 2, 5, 10.
        optional: Whether the field may be emptied, which gives None.
        digits: How many significant digits are shown.
        empty_text: What an emptied field shows, in grey.

    Attributes:
        edited: Sent with the value when the user presses Enter or an arrow, or leaves the field.
        typed: Sent then too, and also at each pause in the typing.
        refused: Sent with the reason if the text is no number within the bounds. The value stays.
        typed_auto: Whether the last text that was entered was the word "auto".
    """

    edited = QtCore.Signal(object)
    typed = QtCore.Signal(object)
    refused = QtCore.Signal(str)

    def __init__(
        self,
        unit: str,
        bounds: tuple[float, float],
        step: float | None = None,
        relative_step: float = 0.0,
        optional: bool = False,
        digits: int = 6,
        empty_text: str = "auto",
    ) -> None:
        super().__init__()
        self.unit = unit
        self.empty_text = empty_text
        self.value: float | None = None
        self.typed_auto = False
        self._lowest, self._highest = bounds
        self._step = step
        self._relative_step = relative_step
        self._optional = optional
        self._digits = digits
        self._default: float | None = None
        self._is_typing = False
        self.setMinimumWidth(70)
        self.setFocusPolicy(QtCore.Qt.FocusPolicy.StrongFocus)
        self._pause_timer = QtCore.QTimer(self, singleShot=True, interval=_TYPING_PAUSE_MS)
        self._pause_timer.timeout.connect(self._on_typing_pause)
        self.lineEdit().textEdited.connect(self._on_keystroke)
        self.editingFinished.connect(self._finish_typing)

    @property
    def typed_value(self) -> float | None:
        """What the field holds, even while it is being typed in; None if that is no number."""
        with suppress(InputError):
            return self._parse() if self._is_typing else self.value
        return None

    def show_value(self, value: float | None, default: float | None = None) -> None:
        """Show a value, unless the user is typing. For None, ``default`` shows in grey."""
        text = "" if value is None else self._format(value)
        if not self._is_typing and text != self.text():
            self.lineEdit().setText(text)
        self.value = value
        self._default = default
        placeholder = self.empty_text
        if default is not None:
            placeholder += f" ({self._format(default)})"
        self.lineEdit().setPlaceholderText(placeholder if self._optional else "")

    def stepBy(self, steps: int) -> None:
        self._finish_typing()
        value = next(start for start in (self.value, self._default, 1.0) if start is not None)
        # The rounding removes a float's noise. A relative step may be of a very small value.
        if self._step is not None:
            stepped = round(value + steps * self._step, 12)
        elif self._relative_step:
            stepped = round(value + steps * (abs(value) * self._relative_step), 18)
        else:
            stepped = round(ladder_step(value or 1.0, steps), 18)
        self._accept(min(max(stepped, self._lowest), self._highest))

    def stepEnabled(self) -> Any:
        return _Steps.StepUpEnabled | _Steps.StepDownEnabled

    def wheelEvent(self, event: QtGui.QWheelEvent) -> None:
        if self.hasFocus():
            super().wheelEvent(event)
        else:  # scrolling past a field must not change a generator's output
            event.ignore()

    def _format(self, value: float) -> str:
        if self.unit in _UNITS_WITHOUT_PREFIX or self.unit.startswith("/"):
            return f"{value:.{self._digits}g} {self.unit}".rstrip()
        return format_si(value, self.unit, self._digits)

    def _parse(self) -> float | None:
        """Return the number in the field, which may end in its unit, or raise `InputError`."""
        text = self.text().strip().replace("−", "-")
        for unit in (self.unit, self.unit.replace("·", "*"), self.unit.replace("·", "")):
            text = text.removesuffix(unit)
        if self._optional and text in ("", "auto"):
            return None
        value = parse_si(text.strip())
        if not self._lowest <= value <= self._highest:
            raise InputError(
                f"{self._format(value)} is out of range. "
                f"Give a value from {self._format(self._lowest)} to {self._format(self._highest)}."
            )
        return value

    def _on_keystroke(self) -> None:
        self._is_typing = True
        self._pause_timer.start()

    def _on_typing_pause(self) -> None:
        if self._is_typing and (value := self.typed_value) is not None:
            self.typed.emit(value)

    def _finish_typing(self) -> None:
        if not self._is_typing:
            return
        self._is_typing = False
        self.typed_auto = self.text().strip() == "auto"
        try:
            self._accept(self._parse())
        except InputError as error:
            self.show_value(self.value, self._default)
            self.refused.emit(str(error))

    def _accept(self, value: float | None) -> None:
        self.show_value(value, self._default)
        self.edited.emit(value)
        self.typed.emit(value)


def key_field(key: Key, optional: bool = False) -> Number:
    """Return a field for one key of a profile. The profile itself checks the value's range."""
    unit = key.unit.replace("*", "·").removeprefix("1")  # as V·s and /s
    return Number(unit, (-1e15, 1e15), relative_step=0.01, optional=optional, empty_text="")
