"""In whatever order things are done, what is shown and stored belongs to what is on the screen."""

import random
from dataclasses import dataclass, field

import pytest

import station
from station.recording import Recording

BOARDS = {"sim://iaf?bandwidth=1500&seed=1": 1, "sim://iaf?bandwidth=1500&channels=2&seed=2": 2}


@dataclass
class Expected:
    """What the test has done to one board or file, kept apart from the program's own account."""

    channels: int
    bandwidth: float | None = None
    channel: int = 0
    biases: dict = field(default_factory=dict)  # that were typed, by channel
    calibrated: set = field(default_factory=set)
    # These end when it is closed.
    alert: str | None = None
    has_result: bool = False
    is_zoomed: bool = False
    notes: list = field(default_factory=list)

    def close(self):
        self.alert, self.has_result, self.is_zoomed, self.notes = None, False, False, []


class Walk:
    """Does random steps in the window, and notes what each board and file should then show."""

    def __init__(self, user, files, seed):
        self.user, self.random, self.files = user, random.Random(seed), list(files)
        self.expectations = {name: Expected(count) for name, count in (BOARDS | files).items()}
        self.board = self.file = None
        self.count = 0

    @property
    def expected(self):
        return self.expectations[self.file or self.board]

    def connect(self):
        for name in filter(None, (self.board, self.file)):
            self.expectations[name].close()
        self.board, self.file = self.random.choice(list(BOARDS)), None
        self.user.connect(self.board)

    def open(self):
        if self.file:
            self.expected.close()
        self.file = self.random.choice(self.files)
        self.user.drop(self.file)

    def close(self):
        if self.file:
            self.expected.close()
            self.file = None
            self.user.window.commands["close"].trigger()

    def type_bandwidth(self):
        self.expected.bandwidth = 1500 + self.count
        self.user.type(self.user.panel("View").bandwidth, str(self.expected.bandwidth))

    def type_bias(self):
        expected = self.expected
        expected.biases[expected.channel] = round(2 + self.count / 1000, 3)
        expected.calibrated.discard(expected.channel)
        self.user.type(
            self.user.panel("Values").fields["bias"], str(expected.biases[expected.channel])
        )

    def mistype(self):
        self.expected.alert = f"{2 + self.count} is out of range"
        self.user.type(self.user.panel("Iterations").relaxation, str(2 + self.count))

    def choose_channel(self):
        self.expected.channel = self.random.randrange(self.expected.channels)
        self.user.window.page.channels.pick(self.expected.channel, beside=False)

    def zoom(self):
        self.user.frame(lambda frame: frame.signals)
        self.expected.is_zoomed = True
        self.user.window.commands["taller"].trigger()

    def calibrate(self):
        expected = self.expected
        self.user.choose(self.user.panel("Calibrate").model, "plain")
        self.user.click("calibrate")
        expected.biases, expected.calibrated, expected.has_result = (
            {},
            set(range(expected.channels)),
            True,
        )

    def note(self):
        if self.file:  # a note is for the board's recording, so a file has no field for one
            assert "Record" not in self.user.window.page.useful_panels
        else:
            self.expected.notes.append(f"note {self.count}")
            self.user.type(self.user.panel("Record").note, self.expected.notes[-1])

    def record(self):
        if not self.file:
            self.user.click("record")
            path, _ = self.user.session.board.recording
            self.user.click("record")
            assert [note.text for note in Recording(path).notes] == self.expected.notes
            self.expected.notes = []

    def step(self):
        self.count += 1
        steps = [
            self.connect,
            self.open,
            self.open,
            self.close,
            self.type_bandwidth,
            self.type_bias,
        ]
        steps += [
            self.mistype,
            self.choose_channel,
            self.zoom,
            self.calibrate,
            self.note,
            self.record,
        ]
        (step := self.random.choice(steps))()
        self.user.settle()
        return step.__name__

    def check(self):
        user, expected, name = self.user, self.expected, str(self.file or self.board)
        window, page, source = user.window, user.window.page, user.session.desk.source
        frame = user.frame(
            lambda frame: (
                frame.scene.profile is source.profile
                and frame.scene.view.channel == expected.channel
                and frame.scene.view.bandwidth == expected.bandwidth
            )
        )
        assert frame.scene.dataset.address == name and source.name in window.windowTitle()
        assert user.panel("View").bandwidth.value == expected.bandwidth
        assert page.plots.signal.zoomed == expected.is_zoomed
        assert window.banner.isVisible() == bool(expected.alert)
        assert (expected.alert or "") in window.banner.text.text()
        assert bool(user.panel("Calibrate").summary.text()) == expected.has_result
        assert (
            page.calibration.trust.text() and page.legend.trust.title.text() == "Calibrated"
        ) == (set(page.desk.shown_channels) <= expected.calibrated)
        bias = user.panel("Values").fields["bias"].value
        assert bias == pytest.approx(expected.biases.get(expected.channel, 2), abs=1e-4)
        if not self.file:
            assert user.panel("Record").notes.text().splitlines() == expected.notes
        self.check_the_store(source.store_name, expected)

    def check_the_store(self, owner, expected):
        in_use = [
            kept.profile for kept in station.CalibrationStore().history(owner) if kept.current
        ]
        assert bool(in_use) == bool(expected.biases or expected.calibrated)
        for profile in in_use:
            biases = [expected.biases.get(number, 2) for number in range(expected.channels)]
            assert [encoder.bias for encoder in profile.channels] == pytest.approx(biases, abs=1e-4)
            assert {
                n for n, known in enumerate(profile.covariances) if known
            } == expected.calibrated


@pytest.mark.parametrize(("seed", "steps"), [(1, 8), pytest.param(2, 30, marks=pytest.mark.slow)])
def test_after_each_step_all_belongs_to_the_source_on_the_screen(user, tmp_path, seed, steps):
    files = {tmp_path / "one.mcap": 1, tmp_path / "three.mcap": 3}
    for path, count in files.items():
        address = f"sim://iaf?clock=virtual&bandwidth=1500&channels={count}&seed={10 + count}"
        with station.connect(address) as board:
            board.acquire(0.1, path)
    user.answer("Discard")
    walk, done = Walk(user, files, seed), []
    walk.connect()
    for _ in range(steps):
        done.append(walk.step())
        print(done[-1], "on", walk.file or walk.board)
        walk.check()
