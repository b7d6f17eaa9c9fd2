"""The controls of the picture: the signal model, the time base and the trigger."""

from station.gui.number_field import Number
from station.gui.widgets import Choice, Form, check_box, even_row, label, wide_first_row
from station.live.desk import Desk
from station.live.view import DIVISIONS, MAX_DURATION, MIN_DURATION, MODELS
from station.reconstruction.task import BAND_PASS, BANDLIMITED

_LEVEL_BOUNDS = (-1e6, 1e6)


class ViewPanel(Form):
    """The controls of a desk's `View`, other than those of the channels and the iterations."""

    def __init__(self, desk: Desk) -> None:
        super().__init__()
        self._desk = desk
        adjust = desk.scope.adjust
        self.model = Choice((name, key) for key, name in MODELS.items())
        self.low = Number("Hz", (0.0, 1e10), optional=True, empty_text="from")
        self.high = Number("Hz", (1e-6, 1e10), optional=True, empty_text="to")
        self.bandwidth = Number("Hz", (1e-6, 1e10), optional=True, empty_text="profile")
        self.finds_band = check_box("Auto", "Find the bandwidth from the events")
        self.signal = Choice()
        self.division = Number(
            "s", (MIN_DURATION / DIVISIONS, MAX_DURATION / DIVISIONS), optional=True
        )
        self.mode = Choice((mode.capitalize(), mode) for mode in ("auto", "normal", "single"))
        self.slope = Choice([("Rising", True), ("Falling", False)])
        self.level = Number("V", _LEVEL_BOUNDS, step=0.05)
        self._band_row = even_row(self.low, label("to"), self.high)
        self._bandwidth_row = wide_first_row(self.bandwidth, self.finds_band)

        self.add("Model", self.model, "What kind of signal it is. Smooth needs no band")
        self.add(
            "Band", self._band_row, "The input's lowest and highest frequency: 39k and 41k, say"
        )
        self.add(
            "Bandwidth", self._bandwidth_row, "The input's highest frequency. Empty: the profile's"
        )
        self.add("Source", self.signal, "Which of the board's input signals is shown")
        self.add(
            "Time / div", self.division, "Seconds a division. Change it with + and -, or the wheel"
        )
        self.add(
            "Trigger",
            even_row(self.mode, self.slope),
            "Auto sweeps with or without a trigger, normal only on one, and single once",
        )
        self.add("Level", self.level, "Where the first signal triggers. You can drag its line")

        self.model.edited.connect(lambda model: adjust(model=model))
        self.low.edited.connect(lambda value: adjust(low=value))
        self.high.edited.connect(lambda value: adjust(high=value))
        self.bandwidth.edited.connect(self._set_bandwidth)
        self.finds_band.clicked.connect(lambda on: adjust(bandwidth=None, finds_band=on))
        self.signal.edited.connect(lambda number: adjust(signal=number))
        self.division.edited.connect(lambda value: adjust(duration=value and value * DIVISIONS))
        self.mode.edited.connect(self._set_mode)
        self.slope.edited.connect(lambda rising: adjust(rising=rising))
        self.level.edited.connect(lambda value: adjust(level=value))

    def refresh(self) -> None:
        scope, profile = self._desk.scope, self._desk.profile
        view, scene = scope.view, scope.frame.scene
        self.model.show_value(view.model)
        self.low.show_value(view.low)
        self.high.show_value(view.high)
        self.show_row(self._band_row, view.model == BAND_PASS)
        self.show_row(self._bandwidth_row, view.model == BANDLIMITED)
        finds_band = view.needs_band(profile) if profile else not view.bandwidth
        is_smooth = bool(profile and view.is_smooth_for(profile))
        if is_smooth:
            self.bandwidth.empty_text = "smooth"
            self.bandwidth.show_value(view.bandwidth)
        else:
            self.bandwidth.empty_text = "auto" if finds_band else "profile"
            self.bandwidth.show_value(view.bandwidth, default=view.bandwidth_for(profile))
        self.finds_band.setChecked(finds_band)
        # Where each channel has a source of its own, the channels choose what is shown.
        sources = scene.sources if scene and scene.sources != scene.channels else 0
        self.signal.offer(
            [("All", None), *((f"Source {number}", number) for number in range(sources))]
        )
        self.signal.show_value(view.signal)
        self.show_row(self.signal, sources > 1)
        self.division.show_value(
            view.duration and view.duration / DIVISIONS, scope.duration / DIVISIONS
        )
        self.mode.show_value(view.mode)
        self.slope.show_value(view.rising)
        self.level.show_value(view.level)

    def _set_bandwidth(self, value: float | None) -> None:
        self._desk.scope.adjust(bandwidth=value, finds_band=self.bandwidth.typed_auto)

    def _set_mode(self, mode: str) -> None:
        self._desk.scope.adjust(mode=mode)
        self._desk.scope.run()
