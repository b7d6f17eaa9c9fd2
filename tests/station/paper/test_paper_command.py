import csv

import pytest

from firmware_interface.support.errors import Cancelled
from station.paper.report import reproduce_paper

FIGURES = ["errors_a", "errors_b", "errors_c", "level_crossings"]


def test_each_figure_is_written_as_a_picture_and_as_the_numbers_printed(cli, tmp_path):
    folder = tmp_path / "new" / "figures"
    outcome = cli("paper", "-o", folder, "--trials", 1)
    assert (outcome.status, outcome.err) == (0, "")
    tables = {}
    for name in FIGURES:
        assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        tables[name] = list(csv.DictReader((folder / f"{name}.csv").read_text().splitlines()))
    printed = next(line for line in outcome.out.splitlines() if line.startswith("(b)")).split()
    iteration, *errors = map(float, tables["errors_b"][10].values())
    assert iteration == 10
    assert errors[:5] == pytest.approx(list(map(float, printed[1:])), abs=0.05)
    assert {"time", "input", "from_staircase_limit"} < set(tables["level_crossings"][0])


@pytest.mark.parametrize(
    ("words", "cause"),
    [(["--trials", 0], "trials"), (["--trials", 10**9], "10,000"), (["--seed", -1], "seed")],
)
def test_a_bad_option_is_refused_before_anything_is_made(cli, tmp_path, words, cause):
    outcome = cli("paper", "-o", tmp_path / "figures", *words)
    assert outcome.status == 1
    assert cause in outcome.err
    assert not list(tmp_path.iterdir())


def test_a_file_in_the_folders_place_is_left_alone(cli, tmp_path):
    (path := tmp_path / "notes").write_text("mine")
    outcome = cli("paper", "-o", path)
    assert (outcome.status, path.read_text()) == (1, "mine")
    assert "is a file" in outcome.err


def test_progress_rises_and_a_cancelled_run_writes_nothing(tmp_path):
    fractions = []

    def progress(fraction, activity):
        fractions.append(fraction)
        if "(c)" in activity:
            raise Cancelled

    with pytest.raises(Cancelled):
        reproduce_paper(tmp_path, trials=2, progress=progress)
    assert fractions == sorted(set(fractions))
    assert not list(tmp_path.iterdir())
