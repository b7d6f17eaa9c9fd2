"""The generator routine, on the simulated bench."""

import pytest

import station
from station import calibrate
from station.benchmarks.calibration import trial

BOARD = "sim://iaf?clock=virtual&mismatch=0.2&jitter=5n&clock_ppm=3000"


class Watched:
    """A script's own generator, which passes each setting on."""

    def __init__(self, wired, fail_at=None):
        self.wired, self.fail_at, self.volts = wired, fail_at, []

    def sine(self, frequency, amplitude, offset=0.0):
        self.volts += [offset - amplitude, offset + amplitude]
        self.wired.sine(frequency, amplitude, offset)

    def dc(self, level):
        self.volts.append(level)
        self.wired.dc(level)
        if len(self.volts) == self.fail_at:
            raise OSError("the generator has gone")

    def off(self):
        self.wired.off()


@pytest.fixture
def board():
    with station.connect(BOARD) as connection:
        yield connection


def test_it_finds_the_true_values_within_the_limit_and_can_be_repeated(board, tmp_path):
    bench, done = board.board.bench, []
    generator = Watched(bench.generator)
    result = calibrate.calibrate_with_generator(
        board,
        generator,
        limit=0.7,
        lowest=-0.4,
        seconds=0.05,
        keep=tmp_path / "kept",
        progress=lambda fraction, _: done.append(fraction),
    )
    truth = bench.true.encoder.parameters | {"clock_ppm": 3000}
    fitted = {parameter.name: parameter for parameter in result.parameters}
    assert all(
        abs(fitted[key].after - true) < 4 * fitted[key].uncertainty for key, true in truth.items()
    )
    assert (min(generator.volts), max(generator.volts)) == pytest.approx((-0.4, 0.7))
    assert bench.generator.output is None
    assert (done, done[-1]) == (sorted(done), 1)
    assert result.snr_before < 20 < 60 < result.snr_after
    assert (result.simulated, result.profile.calibration["board"]) == (True, board.identity.label)
    again = calibrate.calibrate_from_measurements(tmp_path / "kept")
    assert again.profile.channels == result.profile.channels


@pytest.mark.parametrize("stop", [station.Cancelled, KeyboardInterrupt, OSError])
def test_the_output_goes_off_however_it_ends(board, stop):
    wired = board.board.bench.generator

    def progress(fraction, _):
        if fraction > 0.3:
            assert wired.output is not None
            raise stop

    generator = Watched(wired, fail_at=2 if stop is OSError else None)
    with pytest.raises(stop):
        calibrate.calibrate_with_generator(board, generator, progress=progress)
    assert wired.output is None
    assert len(board.acquire(0.01).events)


def test_a_generator_that_is_not_wired_is_reported(board):
    with station.connect("sim://iaf") as other, pytest.raises(station.InputError) as caught:
        calibrate.calibrate_with_generator(board, other.board.bench.generator, seconds=0.02)
    assert "Check the wire from the generator" in str(caught.value)


def test_one_channel_of_several_is_calibrated_and_the_others_stay():
    with station.connect("sim://mixed?clock=virtual&mismatch=0.1") as board:
        with pytest.raises(station.InputError, match="Channel 2 takes the difference"):
            calibrate.calibrate_with_generator(board, "sim://")
        fitted = calibrate.calibrate_with_generator(
            board, "sim://", channel=0, seconds=0.05
        ).profile
        true = board.board.bench.true.channels[0]
        assert fitted.channels[0].threshold == pytest.approx(true.threshold, rel=1e-3)
        assert fitted.channels[1:] == board.profile.channels[1:]


@pytest.mark.parametrize(
    "seed",
    [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (82, 5))],
    ids=["iaf", "asdm", "bipolar"],
)
def test_a_board_of_the_coverage_study(seed):
    """These have much jitter, whose square must not bias the values."""
    outcome = trial(seed)
    assert max(map(abs, outcome.scores.values())) < 4
    assert (outcome.loss_db < 1, outcome.warnings) == (True, 0)
