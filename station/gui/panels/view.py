"""The controls of the picture: the reconstruction, the time base and the trigger."""

from bisect import bisect_left
from collections.abc import Callable

from pyqtgraph.Qt import QtCore, QtWidgets

from station.gui.widgets import Choice, Form, Line, Number, button, check_box, label, row
from station.live.session import Session
from station.live.view import DIVISIONS, MAX_ITERATIONS, METHODS, MODELS, SPANS
from station.reconstruction.task import BAND_PASS, BANDLIMITED

_COUNTS = (*range(1, 11), 12, 15, 20, 25, 30, 40, 50, 70, MAX_ITERATIONS)  # most happens early
_VOLTS = (-1e6, 1e6)


class ViewPanel(Form):
    def __init__(self, session: Session, load_profile: Callable[[], object]) -> None:
        super().__init__()
        self._session, adjust = session, session.scope.adjust
        self.method = Choice(
            [*((name, key) for key, name in METHODS.items()), ("Limit only", None)]
        )
        self.iterations = QtWidgets.QSlider(
            QtCore.Qt.Orientation.Horizontal, maximum=len(_COUNTS) - 1, pageStep=3
        )
        self._count = label()
        self._count.setMinimumWidth(24)
        self.relaxation = Number("", (0.01, 1.99), step=0.1)
        self.model = Choice((name, key) for key, name in MODELS.items())
        self.low = Number("Hz", (0.0, 1e10), automatic=True, empty="from")
        self.high = Number("Hz", (1e-6, 1e10), automatic=True, empty="to")
        self.bandwidth = Number("Hz", (1e-6, 1e10), automatic=True, empty="profile")
        self.finds_band = check_box("Auto", "Find the bandwidth from the events")
        self.profile, self.signal = Line(), Choice()
        self.load = button("Load…", "Reconstruct with another profile", load_profile)
        self.division = Number("s", (SPANS[0] / DIVISIONS, SPANS[1] / DIVISIONS), automatic=True)
        self.mode = Choice((mode.capitalize(), mode) for mode in ("auto", "normal", "single"))
        self.slope = Choice([("Rising", True), ("Falling", False)])
        self.level = Number("V", _VOLTS, step=0.05)

        self.add("Method", self.method, "The iteration that is shown beside its limit")
        self.add("Iterations", row(self.iterations, self._count), "Which iterate is shown: [ and ]")
        self.add("Relaxation", self.relaxation, "λ, between 0 and 2. Above 1 it is often faster")
        self.add("Model", self.model, "What kind of signal it is. Smooth needs no band")
        self._edges, self._width = row(self.low, self.high), row(self.bandwidth, self.finds_band)
        self.add(
            "Band", self._edges, "The input's lowest and highest frequency, such as 39k and 41k"
        )
        self._width.layout().setStretch(0, 1)
        self.add("Bandwidth", self._width, "The input's highest frequency. Empty: the profile's")
        self.add("Profile", row(self.profile, self.load), "The model of the board")
        self.profile.parent().layout().setStretch(0, 1)
        self.add("Source", self.signal, "Which of the board's input signals is shown")
        self.add("Time / div", self.division, "Seconds a division: + and -, or the wheel")
        self.add(
            "Trigger",
            row(self.mode, self.slope),
            "Auto sweeps with or without a trigger, normal only on one, and single once",
        )
        self.add("Level", self.level, "Where the first signal triggers. You can drag its line")

        self.method.edited.connect(lambda method: adjust(method=method))
        self.iterations.actionTriggered.connect(
            lambda _: self._set_iterations(self.iterations.sliderPosition())
        )
        self.relaxation.edited.connect(lambda value: adjust(relaxation=value))
        self.model.edited.connect(lambda model: adjust(model=model))
        self.low.edited.connect(lambda value: adjust(low=value))
        self.high.edited.connect(lambda value: adjust(high=value))
        self.bandwidth.edited.connect(self._set_bandwidth)
        self.finds_band.clicked.connect(lambda on: adjust(bandwidth=None, finds_band=on))
        self.signal.edited.connect(lambda number: adjust(signal=number))
        self.division.edited.connect(lambda value: adjust(span=value and value * DIVISIONS))
        self.mode.edited.connect(self._set_mode)
        self.slope.edited.connect(lambda rising: adjust(rising=rising))
        self.level.edited.connect(lambda value: adjust(level=value))

    def refresh(self) -> None:
        scope, source = self._session.scope, self._session.source
        view, profile = scope.view, source.profile if source else None
        self.method.show_value(view.method)
        self.iterations.setValue(bisect_left(_COUNTS, view.iterations))
        has_iterates = view.model == BANDLIMITED and not (profile and view.is_smooth_for(profile))
        self.method.setEnabled(has_iterates)
        self.iterations.setEnabled(has_iterates and view.method is not None)
        self._count.setText(str(view.iterations))
        self.relaxation.show_value(view.relaxation)
        self.relaxation.setEnabled(has_iterates and view.method not in (None, "cg"))
        self.model.show_value(view.model)
        self.low.show_value(view.low)
        self.high.show_value(view.high)
        self.show_row(self._edges, view.model == BAND_PASS)
        self.show_row(self._width, view.model == BANDLIMITED)
        finds = view.needs_band(profile) if profile else not view.bandwidth
        self.bandwidth.empty = ("auto" if finds else "profile") if has_iterates else "smooth"
        self.bandwidth.show_value(
            view.bandwidth, view.bandwidth_for(profile) if has_iterates else None
        )
        self.finds_band.setChecked(finds)
        kinds = (
            " + ".join(dict.fromkeys(encoder.kind for encoder in profile.channels))
            if profile
            else ""
        )
        state = "calibrated" if profile and profile.calibration else "nominal"
        kept = source and self._session.keeper.entry_of(source)
        self.profile.say(f"{kinds}, {kept or state}" if profile else "none")
        self.load.setEnabled(source is not None)
        sources = scope.frame.scene.sources if scope.frame.scene else 0
        self.signal.offer([("All", None), *((f"Source {k}", k) for k in range(sources))])
        self.signal.show_value(view.signal)
        self.show_row(self.signal, sources > 1)
        self.division.show_value(view.span and view.span / DIVISIONS, scope.span / DIVISIONS)
        self.mode.show_value(view.mode)
        self.slope.show_value(view.rising)
        self.level.show_value(view.level)

    def step_iterations(self, steps: int) -> None:
        self._set_iterations(bisect_left(_COUNTS, self._session.scope.view.iterations) + steps)

    def _set_iterations(self, place: int) -> None:
        count = _COUNTS[min(max(place, 0), len(_COUNTS) - 1)]
        self._count.setText(str(count))
        self._session.scope.adjust(iterations=count)

    def _set_bandwidth(self, value: float | None) -> None:
        self._session.scope.adjust(bandwidth=value, finds_band=self.bandwidth.said_auto)

    def _set_mode(self, mode: str) -> None:
        self._session.scope.adjust(mode=mode)
        self._session.scope.run()
