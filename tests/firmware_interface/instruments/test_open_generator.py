import pytest

from firmware_interface.instruments.generators import open_generator
from firmware_interface.sources import open_source
from firmware_interface.support.errors import InputError


class UsersGenerator:
    level = None

    def sine(self, frequency, amplitude, offset=0.0):
        self.level = amplitude

    def dc(self, level):
        self.level = level

    def off(self):
        self.level = None


def test_a_scripts_own_object_is_used_and_switched_off_after_a_failure():
    users_generator = UsersGenerator()
    with pytest.raises(KeyboardInterrupt), open_generator(users_generator) as generator:
        generator.dc(1.0)
        assert users_generator.level == 1.0
        raise KeyboardInterrupt
    assert users_generator.level is None


def test_sim_is_the_generator_wired_to_the_simulated_board():
    with open_source("sim://iaf?clock=virtual") as board:
        with open_generator("sim://", board) as generator:
            generator.dc(0.25)
            board.start()
            board.read()  # the answer to START
            assert board.read().reference.value == pytest.approx(0.25)
        assert board.bench.generator.output is None


@pytest.mark.parametrize(
    ("source", "message"),
    [("sim://", "only to a sim:// board"), (3, "sine, dc and off"), ("COM3", "VISA resource")],
)
def test_what_is_no_generator_is_refused(source, message):
    with pytest.raises(InputError, match=message), open_generator(source):
        pass
