import math
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from pytest import approx

from station.plans import Results
from station.plans.plan import read_plan
from station.plans.report import write_report
from tests.plans import row, small_plan


def test_the_report_plots_what_was_swept_with_limits_and_the_earlier_run(tmp_path, monkeypatch):
    drawn, save = [], Figure.savefig
    monkeypatch.setattr(
        Figure, "savefig", lambda figure, path: (drawn.append(figure), save(figure, path))
    )
    sweeps = [{"amplitude": [0.01, 0.1, 1]}, {"frequency": [10, 3000], "seconds": 1}]
    plan = read_plan(small_plan(sweep=sweeps, limits={"sinad_db": {"min": 30}}))
    rows = tuple(
        row(p.number, p.amplitude, p.frequency, sweep=p.sweep, sinad_db=sinad, simulated=True)
        for p, sinad in zip(plan.points, [20, 40, 60, 54, math.nan], strict=True)
    )
    earlier = Results(Path(), r"$\no{ board$", datetime.now(UTC), rows)
    today = replace(earlier, rows=(replace(rows[0], missed="sinad_db"), *rows[1:]), earlier=earlier)
    write_report(today, plan, tmp_path / "report.png")

    assert (tmp_path / "report.png").read_bytes().startswith(b"\x89PNG")
    assert "SIMULATED" in [text.get_text() for text in drawn[0].texts]
    panels = {
        axes.get_title("left"): {line.get_label(): line.get_xydata() for line in axes.lines}
        for axes in drawn[0].axes
    }
    level = panels["SINAD against amplitude"]
    curve = np.array([[0.01, 20], [0.1, 40], [1, 60]])
    assert level["997 Hz: dynamic range 60.0 dB"] == approx(curve)
    assert level["earlier run"] == approx(curve)
    assert level["limit"][:, 1].tolist() == [30] * 3
    assert level["misses a limit"].tolist() == [[0.01, 20]]
    assert panels["Gain against frequency"]["500 mV"].tolist() == [[10, 0], [3000, 0]]
    assert panels["SINAD against frequency"]["not measured"][:, 0].tolist() == [3000]
