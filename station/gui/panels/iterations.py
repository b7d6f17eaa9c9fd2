"""The paper's iteration, step by step."""

from bisect import bisect_left

from pyqtgraph.Qt import QtCore, QtWidgets

from station.gui import theme
from station.gui.chart import Chart
from station.gui.number_field import Number
from station.gui.widgets import Choice, Form, Paragraph, button, even_row, label, row
from station.live.convergence import explain_iterate
from station.live.desk import Desk
from station.live.drawings import convergence_drawing
from station.live.view import MAX_ITERATIONS, METHODS

# The iteration at each stop of the slider. Most happens early, so the late ones are far apart.
_SLIDER_ITERATIONS = (*range(21), 25, 30, 40, 50, 70, MAX_ITERATIONS)


class IterationsPanel(Form):
    """The choice of the method and its iterate, and a plot of how the error falls."""

    def __init__(self, desk: Desk) -> None:
        super().__init__()
        self._desk = desk
        adjust = desk.scope.adjust
        self._drawn: object = None
        self.restart = button("From 0", "Show the first estimate", lambda: desk.show_iterate(0))
        self.play = button("Play", "Step towards the limit, or stop (I)", self._play)
        self.play.setObjectName("main")
        self.forward = button("Step", "Make one iteration. [ and ] go back and on", self._forward)
        self.count = QtWidgets.QSlider(
            QtCore.Qt.Orientation.Horizontal, maximum=len(_SLIDER_ITERATIONS) - 1, pageStep=3
        )
        self._iteration_label = label()
        self._iteration_label.setMinimumWidth(26)
        self.relaxation = Number("", (0.01, 1.99), step=0.1)
        methods = [(name, key) for key, name in METHODS.items()]
        self.method = Choice([*methods, ("Limit only", None)])
        self.text = Paragraph()
        self.text.setMinimumHeight(4 * self.fontMetrics().lineSpacing())  # so that nothing jumps
        self.text.setAlignment(QtCore.Qt.AlignmentFlag.AlignTop)
        tip = "Each iterate's error in the middle of the screen. The dot marks the one shown"
        self.chart = Chart("convergence", tip, 270, [theme.ITERATE])

        self.add_wide(even_row(self.restart, self.play, self.forward))
        self.add(
            "Iteration", row(self.count, self._iteration_label), "Which iterate is shown: [ and ]"
        )
        self.add("Relaxation", self.relaxation, "λ, between 0 and 2. Above 1 it is often faster")
        self.add("Method", self.method, "The iteration that is shown beside its limit")
        self.add_wide(self.text, self.chart)

        self.method.edited.connect(lambda method: adjust(method=method))
        self.count.actionTriggered.connect(lambda _: self._go_to_stop(self.count.sliderPosition()))
        self.relaxation.edited.connect(lambda value: adjust(relaxation=value))

    def refresh(self) -> None:
        desk, view = self._desk, self._desk.scope.view
        has_iterates = bool(desk.profile and view.has_iterates_for(desk.profile))
        for control in (self.restart, self.play, self.forward, self.count, self.method):
            control.setEnabled(has_iterates)
        self.play.setText("Stop" if desk.is_playing else "Play")
        self.method.show_value(view.method)
        self.count.setValue(bisect_left(_SLIDER_ITERATIONS, view.iterations))
        self._iteration_label.setText(str(view.iterations))
        self.relaxation.show_value(view.relaxation)
        self.relaxation.setEnabled(has_iterates and view.method not in (None, "cg"))
        lacking = "Iterates need a profile, and the model “Band from zero” under View."
        self.text.show_text(explain_iterate(view) if has_iterates else lacking)
        inputs = (desk.convergence, view.relaxation, view.iterations)
        if inputs != self._drawn:
            self._drawn = inputs
            self.chart.draw(convergence_drawing(*inputs), min_extent=6.0)

    def step(self, steps: int) -> None:
        """Show a later or an earlier iterate, and leave the picture running."""
        self._go_to_stop(bisect_left(_SLIDER_ITERATIONS, self._desk.scope.view.iterations) + steps)

    def _go_to_stop(self, stop: int) -> None:
        iteration = _SLIDER_ITERATIONS[min(max(stop, 0), len(_SLIDER_ITERATIONS) - 1)]
        self._iteration_label.setText(str(iteration))
        self._desk.scope.adjust(iterations=iteration)

    def _play(self) -> None:
        self._desk.play_iterations(not self._desk.is_playing)
        self.refresh()

    def _forward(self) -> None:
        self._desk.show_iterate(min(self._desk.scope.view.iterations + 1, MAX_ITERATIONS))
        self.refresh()
