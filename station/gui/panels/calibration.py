"""Calibrating: pick a routine, watch it, and compare before and after."""

from functools import partial

from station.calibrate import Calibration, ChipCalibration
from station.gui import theme
from station.gui.chart import Chart
from station.gui.dialogs import Dialogs
from station.gui.panels.generator import RangeFields
from station.gui.widgets import (
    Choice,
    Form,
    Paragraph,
    ProgressBar,
    TextTable,
    button,
    check_box,
    decibels,
    even_row,
    restyle,
    row,
)
from station.live.advice import for_the_window
from station.live.analysis import Analysis
from station.live.calibrating import DRIVEN, ROUTINES, Calibrating, Request, routines_for
from station.live.desk import Desk
from station.live.drawings import fit_drawing, intervals_drawing
from station.live.trust import TrustLevel

# So many of a chip's notes are shown at the top. They name the sound channels and give their SNR.
_FIRST_NOTES = 2
_FIT_TIP = "What the fit leaves unexplained. A pattern means that the model lacks a term"


class CalibrationPanel(Form):
    """The choice of a routine, its progress and its result.

    For a chip, the result of all channels comes first, and that of the chosen channel under it.
    """

    def __init__(self, desk: Desk, dialogs: Dialogs) -> None:
        super().__init__()
        self._desk = desk
        self._dialogs = dialogs
        self._shown: object = None
        self._picked_routine: str | None = None  # the routine, once the user has chosen one
        self.trust = Paragraph("caution")
        self.routine = Choice()
        self.channel = Choice()
        self.range = RangeFields(desk)
        self.model = Choice([("Auto: with the terms that help", "auto"), ("Textbook", "plain")])
        self.find_shift = check_box("Find its shift", "The input's file has a time axis of its own")
        self.start = button("Start", "Run the routine, or cancel it", self.toggle)
        self.start.setObjectName("main")
        self.automatic = check_box("Apply when done", "A result with warnings waits for Apply")
        self.bar = ProgressBar()
        self.activity = Paragraph("muted")
        self.summary = Paragraph("figure")
        self.warnings = Paragraph("caution")
        self.apply = button(
            "Apply", "Use the new profile, or go back to the one before", self._apply_or_undo
        )
        self.save = button("Save…", "Write the new profile to a file", self._save)
        self.report = button("Report…", "Save a picture of the fit", self._save_report)
        self._buttons = even_row(self.apply, self.save, self.report)
        self.chip_notes = Paragraph()
        self.spreads = TextTable()
        self.more_notes = Paragraph("muted")
        self.heading = Paragraph("heading")
        self.terms = Paragraph()
        self.table = TextTable()
        self.notes = Paragraph("muted")
        self.charts = {
            along: Chart(f"residual-{along}", _FIT_TIP, height=110) for along in ("time", "input")
        }

        self.add_wide(self.trust)
        self.add("Routine", self.routine, "What is known about the input")
        self.add("Model", self.model, "Whether terms beyond the textbook's circuit are looked for")
        self.add("Channels", self.channel, "Which channels are calibrated")
        self.add("Input", self.range, "The lowest and the highest voltage that is put out")
        self.add("Input", self.find_shift, "The input's file has a time axis of its own")
        self.add_wide(row(self.start, self.automatic), self.bar, self.activity)
        self.add_wide(self.summary, self._buttons, self.warnings, self.chip_notes, self.spreads)
        self.add_wide(self.heading, self.terms, self.table, *self.charts.values(), self.notes)
        self.add_wide(self.more_notes)
        self.routine.edited.connect(partial(setattr, self, "_picked_routine"))
        self.automatic.clicked.connect(partial(setattr, desk.bench, "auto_apply"))

    def start_if_harmless(self, routine: str | None = None) -> None:
        """Start on all channels, unless the routine puts out a voltage.

        The user should then check the input range first, and press Start.
        """
        self._picked_routine = routine or self._picked_routine
        self.refresh()
        self.channel.show_value(None)
        if not self._desk.is_calibrating and self.routine.value not in DRIVEN:
            self.toggle()

    def toggle(self) -> None:
        """Start a calibration, or cancel the one under way."""
        desk, instruments = self._desk, self._desk.bench.instruments
        if desk.calibration and desk.is_calibrating:
            desk.calibration.cancel()
            return
        request = Request(
            self.routine.value,
            desk.shown_channels[0] if self.channel.value else None,
            desk.generator,
            instruments.limit,
            instruments.lowest,
            self.model.value,
            self.find_shift.isChecked() and self.find_shift.isVisibleTo(self),
        )
        with desk.log.catching():
            desk.calibrate(request)

    def refresh(self) -> None:
        desk, calibration, trust = self._desk, self._desk.calibration, self._desk.trust
        self.trust.show_text(f"{trust.title}. {trust.detail}")
        restyle(self.trust, "muted" if trust.level == TrustLevel.CALIBRATED else "caution")
        self._refresh_choices()
        progress = calibration.progress if calibration and desk.is_calibrating else None
        self.start.setText("Cancel" if progress else "Start")
        self.bar.show_progress(progress.fraction if progress else None)
        self.activity.show_text(progress.activity if progress else "")
        finished = calibration if calibration and calibration.done and calibration.result else None
        channel = desk.shown_channels[0]
        if (finished, channel) != self._shown:
            self._shown = finished, channel
            self._show_overall_result(finished)
            self._show_channel(finished, channel)
        is_applied = bool(finished and desk.profile == finished.profile)
        self.apply.setText("Undo" if is_applied else "Apply")
        restyle(self.apply, "" if is_applied else "main")

    def _refresh_choices(self) -> None:
        desk = self._desk
        self.routine.offer((ROUTINES[key], key) for key in routines_for(desk.source))
        self.routine.show_value(self._picked_routine)
        routine = self.routine.value
        only_chosen = ("Only the chosen one", "chosen")
        if routine == "blind" and desk.channels > 1:  # it takes one channel at a time
            self.channel.offer([only_chosen])
        else:
            self.channel.offer([(f"All {desk.channels}", None), only_chosen])
        self.show_row(self.channel, desk.channels > 1)
        self.show_row(self.range, routine in DRIVEN)
        self.show_row(self.model, routine != "blind")
        has_second_input = bool(desk.playback and desk.playback.second_input)
        self.show_row(self.find_shift, has_second_input and routine == "input")
        self.range.refresh()
        self.automatic.setChecked(desk.bench.auto_apply)

    def _show_overall_result(self, calibration: Calibrating | None) -> None:
        result = calibration.result if calibration else None
        chip = result if isinstance(result, ChipCalibration) else None
        self._buttons.setVisible(result is not None)
        self.summary.show_text(_snr_summary(result) if result else "")
        self.warnings.show_text(for_the_window("\n".join(result.warnings)) if result else "")
        self.chip_notes.show_text(
            for_the_window(" ".join(chip.notes[:_FIRST_NOTES])) if chip else ""
        )
        self.more_notes.show_text(
            for_the_window(" ".join(chip.notes[_FIRST_NOTES:])) if chip else ""
        )
        self.spreads.fill([cells[:4] for cells in chip.rows] if chip else [])

    def _show_channel(self, calibration: Calibrating | None, channel: int) -> None:
        result = calibration and calibration.result_of(channel)
        fitted = result if isinstance(result, Calibration) else None
        source = self._desk.source
        is_one_of_many = fitted and source and len(source.channel_names) > max(channel, 1)
        self.heading.show_text(
            f"Channel {source.channel_names[channel]}" if source and is_one_of_many else ""
        )
        self.terms.show_text(_describe_terms(fitted) if fitted else "")
        self.notes.show_text(for_the_window(" ".join(fitted.notes)) if fitted else "")
        rows = [parameter.cells for parameter in fitted.parameters] if fitted else []
        self.table.fill(
            [("", "Before", "After", ""), *rows] if rows else [],
            fitted.undetermined if fitted else (),
        )
        for along, chart in self.charts.items():
            chart.setVisible(fitted is not None)
            if fitted:
                chart.draw(fit_drawing(fitted, along))

    def _apply_or_undo(self) -> None:
        desk = self._desk
        if (calibration := desk.calibration) and calibration.profile:
            profile = (
                calibration.profile_before
                if desk.profile == calibration.profile
                else calibration.profile
            )
            desk.submit_job(
                "Changing the profile", partial(desk.bench.keeper.use, calibration.source, profile)
            )

    def _save(self) -> None:
        if (calibration := self._desk.calibration) and calibration.profile:
            self._dialogs.save("profile", "calibrated.toml", calibration.profile.save)

    def _save_report(self) -> None:
        if (calibration := self._desk.calibration) and calibration.result:
            self._dialogs.save("picture", "calibration.png", calibration.result.save)


class IntervalsPanel(Form):
    """A histogram of the chosen channel's intervals, which needs no profile."""

    def __init__(self, desk: Desk) -> None:
        super().__init__()
        self._desk = desk
        self._drawn: Analysis | None = None
        tip = "How often each time between two events occurs"
        self.chart = Chart("intervals", tip, 150, [theme.EVENTS])
        self.add_wide(self.chart)

    def refresh(self) -> None:
        if (analysis := self._desk.analysis) is not self._drawn:
            self._drawn = analysis
            self.chart.draw(intervals_drawing(analysis), bottom=0.0)


def _snr_summary(result: Calibration | ChipCalibration) -> str:
    if result.snr_after is None:
        return ""
    if isinstance(result, ChipCalibration):
        return f"Median SNR {decibels(result.snr_after)}"
    is_compared = result.snr_before is not None and not result.guessed
    before = f"{decibels(result.snr_before)} → " if is_compared else ""
    at_least = "≥ " if result.comparison and result.comparison.limited_by_input else ""
    caveat = " on that tone" if result.profile.calibration.get("one_tone") else ""
    return f"SNR {before}{at_least}{decibels(result.snr_after)}{caveat}"


def _describe_terms(result: Calibration) -> str:
    lines = []
    for term in result.terms:
        alternative = f" Or it is the {term.stand_in}." if term.stand_in else ""
        gain = f"Correcting it gains {term.worth_db:.0f} dB."
        lines.append(f"{term.text[:1].upper()}{term.text[1:]}. {gain}{alternative}")
    return "\n".join(lines) or "No term beyond the textbook's circuit was added."
