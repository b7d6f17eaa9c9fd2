import re

import pytest
from matplotlib.image import imread


@pytest.fixture
def no_display(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.platform", "linux")
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)


def test_the_demo_without_a_display_prints_its_figures_and_saves_a_picture(
    cli, no_display, tmp_path, monkeypatch
):
    (tmp_path / "station-demo.png").write_text("mine")
    outcome = cli("demo", "--seconds", "0.3")
    assert outcome.status == 0 and "no display" in outcome.err
    # An ASDM switches bias / (2 threshold) times a second.
    rate = int(re.search(r"([\d,]+) events/s", outcome.out)[1].replace(",", ""))
    assert rate == pytest.approx(2 / 6e-5, rel=0.05)
    assert 40 < float(re.search(r"SNR +([\d.]+) dB", outcome.out)[1]) < 52
    assert (tmp_path / "station-demo.png").read_text() == "mine"
    assert imread(tmp_path / "station-demo-2.png").std() > 0.05


def test_a_qt_that_does_not_start_is_found_out_beforehand(cli, monkeypatch):
    monkeypatch.setenv("QT_QPA_PLATFORM", "no-such-platform")
    outcome = cli("gui")
    assert outcome.status == 1 and "Qt did not start" in outcome.err


@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        (["gui"], 1, "no display"),
        (["demo", "--seconds", "0"], 1, "duration"),
        (["demo", "--screenshot", "a.gif"], 1, ".png"),
        (["gui", "--screenshot", "nowhere/a.png"], 1, "does not exist"),
        (["gui", "sim://asdm", "--channel", "1"], 2, "FILE"),
    ],
)
def test_bad_input_is_refused_at_once(cli, no_display, tmp_path, words, status, cause):
    outcome = cli(*words)
    assert outcome.status == status and cause in outcome.err
    assert not list(tmp_path.iterdir())
