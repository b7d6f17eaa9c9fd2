import json
import os
import re
import shutil
import tomllib

import numpy as np
import pytest

import station
from station.metrics import snr_db
from station.plans.plan import read_plan
from tests.manual import NOT_RUN, PAGES, ROOT, assert_shows, blocks, run_page

PACKAGES = ["station", "calibration", "firmware_interface"]
FIRST_STEPS = ["start-simulation.md", "start-capture.md", "start-idea.md", "python.md"]
WITH_CODE = [page for page in sorted(PAGES) if blocks(page, "sh|python")]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    yield
    from matplotlib import pyplot

    pyplot.close("all")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", PAGES[page], re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.name)
def test_each_link_leads_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page]):
        target = (page.parent / name).resolve() if name else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_no_command_hides_from_the_tests():
    others = [text for page in PAGES for _, text in blocks(page, r"(?!sh$|python$|output$)\w*")]
    assert [text for text in others if re.search(r"^(station|import) ", text, re.MULTILINE)] == []
    lines = [
        line
        for page in PAGES
        for _, text in blocks(page, "sh|python")
        for line in text.splitlines()
    ]
    unused = [pattern for pattern in NOT_RUN if not any(re.search(pattern, line) for line in lines)]
    assert unused == []


def test_each_page_that_the_code_names_exists():
    sources = [path for name in PACKAGES for path in (ROOT / name).rglob("*.*")]
    texts = [path.read_text("utf-8") for path in sources if path.suffix in (".py", ".c", ".h")]
    named = set(re.findall(r"docs/[\w/-]+\.md", "\n".join(texts)))
    assert named and [name for name in named if not (ROOT / name).exists()] == []


def test_an_output_that_was_not_printed_is_noticed():
    assert_shows("Wrote 12 events\n...\n", "Warning: late\nWrote 13 events to a.csv\n")
    with pytest.raises(AssertionError, match="samples"):
        assert_shows("Wrote 12 samples\n", "Wrote 12 events\n")


def test_the_notebooks_hold_no_output():
    notebooks = [json.loads(path.read_bytes()) for path in ROOT.glob("docs/notebooks/*.ipynb")]
    assert len(notebooks) == 3
    assert not any(cell.get("outputs") for notebook in notebooks for cell in notebook["cells"])


def test_the_profiles_and_the_plan_can_be_read():
    for _, text in blocks("docs/profiles.md", "toml"):
        assert station.Profile.from_toml(text).bandwidth == 4000
    station.Profile.from_toml(text).of_channel(0).save("nominal.toml")
    plans = [read_plan(tomllib.loads(text)) for _, text in blocks("docs/plans.md", "toml")]
    assert [len(plan.points) for plan in plans] == [24, 6]


def test_from_a_schematic():
    run_page("docs/start-simulation.md")
    known = station.load("run.mcap").reference
    before, after = (
        station.load(name).waveform().between(0.01, 0.19) for name in ("nominal.csv", "signal.csv")
    )
    assert 10 < snr_db(known.at(before.time), before.value) < 30
    assert snr_db(known.at(after.time), after.value) > 70


@pytest.mark.slow
def test_from_a_capture():
    signal = run_page("docs/start-capture.md")["signal"]
    assert snr_db(station.load("scope.csv").waveform("CH1"), signal) > 60


def test_from_an_idea():
    names = run_page("docs/start-idea.md")
    assert snr_db(names["x"], names["signal"].between(20, 190)) > 100


@pytest.mark.slow
def test_the_python_page():
    run_page("docs/python.md")
    assert station.load("signal.wav").simulated and station.load("results/monday.csv").simulated


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in WITH_CODE if page.name not in FIRST_STEPS], ids=lambda page: page.name
)
def test_each_command_and_script_runs(page):
    analyzer = any("sigrok://" in text for _, text in blocks(page, "sh"))
    if analyzer and not shutil.which("sigrok-cli") and not os.environ.get("CI"):
        pytest.skip("sigrok-cli is not installed")
    run_page(page)


@pytest.mark.slow
def test_an_adaptive_bias_is_decoded():
    signal = run_page("docs/start-idea.md")["adaptive"].between(10, 50)
    slow, fast = 0.1 * np.pi * signal.time, 2 * np.pi * signal.time
    wanted = np.cos(fast) * (1 - np.cos(slow)) / 2 + np.sin(fast) * np.sin(slow) / 40
    assert snr_db(wanted, signal.value) > 80
