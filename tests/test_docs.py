import re
import shlex
from pathlib import Path

import pytest

import station
from station.metrics import snr_db

ROOT = Path(__file__).parents[1]
PAGES = {page: page.read_text("utf-8") for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[ROOT / page], re.DOTALL | re.MULTILINE)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", PAGES[page], re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.name)
def test_each_link_leads_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page]):
        target = (page.parent / name).resolve() if name else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_the_first_steps_work_as_written(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("nominal.toml").write_text(blocks("docs/start.md", "toml")[0])
    for line in "".join(blocks("docs/start.md", "sh")).splitlines():
        assert cli(*shlex.split(line)[1:]).status == 0
    known = station.load("run.mcap").reference
    before, after = (
        station.load(name).waveform().between(0.01, 0.19) for name in ("nominal.csv", "signal.csv")
    )
    assert 10 < snr_db(known.at(before.time), before.value) < 30
    assert snr_db(known.at(after.time), after.value) > 70


def test_the_python_pages_first_script_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(blocks("docs/python.md", "python")[0], {})
    assert station.load("signal.wav").simulated
