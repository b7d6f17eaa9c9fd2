"""Whole conversations with generators that remember their state."""

from dataclasses import replace

import numpy as np
import pytest
import pyvisa

from firmware_interface.instruments import instrument
from firmware_interface.instruments.generators import open_generator
from firmware_interface.support.errors import DeviceError, InputError
from tests.software_generator import MODELS, Output, SoftwareGenerator

SINE = Output(set(), True, 9.9e37, "SIN", 1234.5, 0.8, -0.1)


@pytest.fixture(autouse=True)
def short_drain(monkeypatch):
    """No old reply waits when these links open, so skip the 50 ms wait for one."""
    monkeypatch.setattr(instrument, "_DRAIN_MS", 1)


@pytest.mark.parametrize("name", [name for name in MODELS if name != "clone"])
def test_a_model_left_modulating_puts_out_a_plain_sine_and_a_level(name):
    device = SoftwareGenerator(name)
    with device.served() as address, open_generator(address) as generator:
        generator.sine(1234.5, 0.4, -0.1)
        assert device.outputs[1] == SINE
        generator.dc(1.5)
        assert device.is_on and device.level() == pytest.approx(1.5, abs=1e-5)
    assert not device.is_on


@pytest.mark.parametrize("name", [name for name in MODELS if name != "clone"])
def test_no_command_is_longer_than_one_usb_packet(name):
    device = SoftwareGenerator(name)
    with device.served() as address, open_generator(address) as generator:
        generator.sine(1e-4 / 3, 1e-4 / 3, -1e-4 / 3)
        generator.sine(1e3 / 3, 1 / 3, -1 / 30)
        generator.dc(-1e-4 / 3)
    assert device.longest <= 64


@pytest.mark.parametrize("name", ["33522B", "DG1022Z", "DG822 Pro"])
def test_a_second_tone_is_added_and_ends_with_the_next_setting(name):
    device = SoftwareGenerator(name)
    output = device.outputs[2]
    with device.served() as address, open_generator(f"{address}?output=2") as generator:
        generator.two_tones(1234.5, 1e4 / 3, 0.4, -0.1)
        assert output == replace(SINE, modes={"SUM"}) and device.longest <= 64
        assert (output.added["SUM:INT:FUNC"], output.added["SUM:AMPL"]) == ("SIN", "100")
        assert float(output.added["SUM:INT:FREQ"]) == pytest.approx(1e4 / 3)
        generator.sine(1234.5, 0.4, -0.1)
        assert output == SINE
    assert not device.is_on


def test_a_model_that_refuses_the_second_tone_stays_off():
    device = SoftwareGenerator("DG4162")
    with (
        device.served() as address,
        open_generator(f"{address}?dialect=rigol") as generator,
        pytest.raises(DeviceError, match="refused"),
    ):
        generator.two_tones(869, 1050, 0.25)
    assert not device.switched_on


@pytest.mark.parametrize(("name", "mode"), [("33522B", "BURS"), ("4063B", "MDWV")])
def test_a_mode_that_does_not_end_keeps_the_output_off(name, mode):
    device = SoftwareGenerator(name, stuck=[mode])
    with (
        device.served() as address,
        pytest.raises(DeviceError, match=f"still modulates.*{mode}"),
        open_generator(address) as generator,
    ):
        generator.dc(1.0)
    assert not device.switched_on


@pytest.mark.parametrize(
    "unread", [b"+1.0E+03\n", b'0,"No error"\n1\n', MODELS["33522B"].identity.encode() + b"\n"]
)
def test_replies_that_were_left_unread_are_passed_over(unread):
    device = SoftwareGenerator(unread=unread)
    with device.served() as address, open_generator(address) as generator:
        generator.sine(1234.5, 0.4, -0.1)
        assert device.outputs[1] == SINE


def test_millivolts_are_held_to_a_share_of_their_size():
    with SoftwareGenerator(step=1e-3).served() as address, open_generator(address) as generator:
        generator.sine(1000, 0.001)
        with pytest.raises(DeviceError, match=r"2 mVpp in place of 2\.4 mVpp"):
            generator.sine(1000, 0.0012)
        with pytest.raises(DeviceError, match="offset to 0 V"):
            generator.dc(0.0004)


def test_the_address_names_the_dialect_the_output_and_a_delay():
    device = SoftwareGenerator("clone")
    with device.served() as address:
        with pytest.raises(DeviceError, match="dialect=NAME"), open_generator(address):
            pass
        with open_generator(f"{address}?dialect=Siglent&output=2&delay=10ms") as generator:
            generator.sine(1234.5, 0.4, -0.1)
            assert (device.outputs[2], device.outputs[1].on) == (SINE, False)
    assert np.mean(np.diff(device.times[1:])) > 0.008
    assert not device.is_on


def test_the_address_names_the_time_out():
    with (
        SoftwareGenerator(pause=1).served() as address,
        pytest.raises(DeviceError, match=r"did not answer \*IDN\? in 0\.05 s"),
        open_generator(f"{address}?timeout=50ms"),
    ):
        pass


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("dialect=rigel", "Did you mean 'rigol'"),
        ("output=0", "output is '0'"),
        ("output=2", "has one output"),
        ("timeout=0", "time-out"),
        ("delay=soon", "not a number"),
        ("ouput=2", "Did you mean 'output'"),
    ],
)
def test_a_wrong_option_is_named(options, message):
    with (
        SoftwareGenerator("33220A").served() as address,
        pytest.raises(InputError, match=message),
        open_generator(f"{address}?{options}"),
    ):
        pass


@pytest.mark.parametrize("vendor_opens", [True, False])
def test_a_vendors_visa_comes_first_and_nothing_is_listed(monkeypatch, vendor_opens):
    built_in, opened_by = pyvisa.ResourceManager("@py"), []

    class Manager:  # it has no list_resources
        def __init__(self, library):
            self.library = library

        def open_resource(self, *arguments, **options):
            opened_by.append(self.library)
            if self.library == "@ivi" and not vendor_opens:
                raise OSError("no driver")
            return built_in.open_resource(*arguments, **options)

    monkeypatch.delenv("PYVISA_LIBRARY", raising=False)
    monkeypatch.setattr(pyvisa, "ResourceManager", Manager)
    monkeypatch.setattr(instrument, "_has_vendor_visa", instrument._has_vendor_visa.__wrapped__)
    with SoftwareGenerator().served() as address, open_generator(address):
        assert opened_by == (["@ivi"] if vendor_opens else ["@ivi", "@py"])
