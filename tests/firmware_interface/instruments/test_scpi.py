"""Transcripts of each family, through PyVISA and the software USB device.

A line is a command, and after ``->`` its reply. The replies are in the forms that the vendors'
programming guides print.
"""

import math
from contextlib import contextmanager

import pytest

from firmware_interface.instruments.generators import open_generator
from firmware_interface.support.errors import DeviceError, InputError, StationWarning
from tests.software_usb import TmcDevice, usb_bus


def modes_ended(prefix, names, error='+0,"No error"'):
    steps = "{0}:STAT OFF \n SYST:ERR? -> {1} \n {0}:STAT? -> 0 \n"
    return "".join(steps.format(prefix + name, error) for name in names.split())


FIXED = 'SOUR1:FREQ:MODE CW \n SYST:ERR? -> 0,"No error" \n SOUR1:FREQ:MODE? -> CW'
# What comes once, before the first setting of the load.
MODES = {
    "OUTP1:LOAD INF": modes_ended("SOUR1:", "AM FM PM FSK BPSK PWM SUM SWE BURS") + FIXED,
    ":OUTP1:IMP INF": modes_ended(":SOUR1:", "MOD SWE BURS HARM SUM"),
    "OUTP1:IMP INF": modes_ended("SOUR1:", "AM FM PM FSK ASK PSK PWM BURS") + FIXED,
    "C1:OUTP LOAD,HZ": """
        C1:MDWV STATE,OFF
        C1:MDWV? -> C1:MDWV STATE,OFF
        C1:SWWV STATE,OFF
        C1:SWWV? -> C1:SWWV STATE,OFF
        C1:BTWV STATE,OFF
        C1:BTWV? -> STATE,OFF
        C1:BSWV WVTP,SINE
        C1:HARM HARMSTATE,OFF
        C1:HARM? -> C1:HARM HARMSTATE,OFF
        C1:CMBN OFF
        C1:CMBN? -> C1:CMBN OFF
    """,
}
KEYSIGHT = {
    "hello": "*IDN? -> Agilent Technologies,33522B,MY52800000,3.05-1.19-2.00-52-00",
    "sine": """
        OUTP1 0
        *CLS
        OUTP1:LOAD INF
        SOUR1:VOLT:OFFS 0
        SOUR1:FUNC SIN
        SOUR1:FREQ 1234.5
        SOUR1:VOLT:UNIT VPP
        SOUR1:VOLT 0.8
        SOUR1:VOLT:OFFS -0.1
        SYST:ERR? -> +0,"No error"
        OUTP1:LOAD? -> +9.900000000000000E+37
        SOUR1:FUNC? -> SIN
        SOUR1:VOLT:OFFS? -> -1.0000000000000E-01
        SOUR1:FREQ? -> +1.234500000000000E+03
        SOUR1:VOLT? -> +8.0000000000000E-01
    """,
    "dc": """
        OUTP1 0
        *CLS
        OUTP1:LOAD INF
        SOUR1:FUNC DC
        SOUR1:VOLT:OFFS 1.5
        SYST:ERR? -> +0,"No error"
        OUTP1:LOAD? -> +9.900000000000000E+37
        SOUR1:FUNC? -> DC
        SOUR1:VOLT:OFFS? -> +1.5000000000000E+00
    """,
    "on": "OUTP1 1 \n OUTP1? -> 1",
    "off": "OUTP1 0 \n OUTP1? -> 0",
}
RIGOL = {
    "hello": "*IDN? -> Rigol Technologies,DG1022Z,DG1ZA000000001,03.01.12",
    "sine": """
        :OUTP1 OFF
        *CLS
        :OUTP1:IMP INF
        :SOUR1:VOLT:UNIT VPP
        :SOUR1:APPL:SIN 1234.5,0.8,-0.1,0
        SYST:ERR? -> 0,"No error"
        :OUTP1:IMP? -> 9.900000E+37
        :SOUR1:APPL? -> "SIN,1.234500E+03,8.000000E-01,-1.000000E-01,0.000000E+00"
    """,
    "dc": """
        :OUTP1 OFF
        *CLS
        :OUTP1:IMP INF
        :SOUR1:APPL:DC 1,1,1.5
        SYST:ERR? -> 0,"No error"
        :OUTP1:IMP? -> 9.900000E+37
        :SOUR1:APPL? -> "DC,DEF,DEF,1.500000E+00"
    """,
    "on": ":OUTP1 ON \n :OUTP1? -> ON",
    "off": ":OUTP1 OFF \n :OUTP1? -> OFF",
}
SIGLENT = {
    "hello": "*IDN? -> Siglent Technologies,SDG1032X,SDG1XAAA0R0000,1.01.01.33R1",
    "sine": """
        C1:OUTP OFF
        C1:OUTP LOAD,HZ
        C1:BSWV OFST,0
        C1:BSWV WVTP,SINE
        C1:BSWV FRQ,1234.5,AMP,0.8
        C1:BSWV OFST,-0.1
        C1:OUTP? -> C1:OUTP OFF,LOAD,HZ,PLRT,NOR
        C1:BSWV? -> C1:BSWV WVTP,SINE,FRQ,1234.5HZ,AMP,0.8V,AMPVRMS,0.28Vrms,OFST,-0.1V
    """,
    "dc": """
        C1:OUTP OFF
        C1:OUTP LOAD,HZ
        C1:BSWV WVTP,DC,OFST,1.5
        C1:OUTP? -> OFF,LOAD,HZ,PLRT,NOR
        C1:BSWV? -> C1:BSWV WVTP,DC,OFST,1.5V
    """,
    "on": "C1:OUTP ON \n C1:OUTP? -> C1:OUTP ON,LOAD,HZ,PLRT,NOR",
    "off": "C1:OUTP OFF \n C1:OUTP? -> C1:OUTP OFF,LOAD,HZ,PLRT,NOR",
}
TEKTRONIX = {
    "hello": "*IDN? -> TEKTRONIX,AFG3022C,C000001,SCPI:99.0 FV:1.0.2",
    "sine": """
        OUTP1:STAT OFF
        *CLS
        OUTP1:IMP INF
        SOUR1:VOLT:OFFS 0
        SOUR1:FUNC:SHAP SIN
        SOUR1:FREQ:FIX 1234.5
        SOUR1:VOLT:UNIT VPP
        SOUR1:VOLT:AMPL 0.8VPP
        SOUR1:VOLT:OFFS -0.1
        SYST:ERR? -> 0,"No error"
        OUTP1:IMP? -> 99.0e36
        SOUR1:FUNC:SHAP? -> SIN
        SOUR1:VOLT:OFFS? -> -1.000e-1
        SOUR1:FREQ:FIX? -> 1.2345000000e3
        SOUR1:VOLT:AMPL? -> 8.000e-1
    """,
    "dc": """
        OUTP1:STAT OFF
        *CLS
        OUTP1:IMP INF
        SOUR1:FUNC:SHAP DC
        SOUR1:VOLT:OFFS 1.5
        SYST:ERR? -> 0,"No error"
        OUTP1:IMP? -> 99.0e36
        SOUR1:FUNC:SHAP? -> DC
        SOUR1:VOLT:OFFS? -> 1.500
    """,
    "on": "OUTP1:STAT ON \n OUTP1:STAT? -> 1",
    "off": "OUTP1:STAT OFF \n OUTP1:STAT? -> 0",
}
FAMILIES = {"keysight": KEYSIGHT, "rigol": RIGOL, "siglent": SIGLENT, "tektronix": TEKTRONIX}
each_family = pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)


def lines_of(*parts):
    return [line.strip() for part in parts for line in part.splitlines() if line.strip()]


@contextmanager
def transcript(*parts):
    """Yield a device that must be sent exactly the commands of ``parts``, and gives the replies."""
    lines = lines_of(*parts)
    if loads := [index for index, line in enumerate(lines) if line in MODES]:
        lines[loads[0] : loads[0]] = lines_of(MODES[lines[loads[0]]])
    steps = [line.partition(" -> ")[::2] for line in lines]
    replies = (reply for _, reply in steps)
    sent = []

    def respond(message):
        sent.append(message)
        reply = next(replies, "")
        if reply == "Ctrl-C":
            raise KeyboardInterrupt
        return reply and reply.encode() + b"\n"

    device = TmcDevice(respond)
    with usb_bus(device):
        yield device
    assert sent == [command.encode() + b"\n" for command, _ in steps]
    assert device.handles == 0


def cut_at(part, command, reply):
    """Return a part of a transcript up to ``command``, which gets another ``reply``."""
    return f"{part[: part.index(command)]}{command} -> {reply}"


@each_family
def test_the_load_comes_first_and_the_output_last(family):
    parts = [family[name] for name in ("hello", "sine", "on", "dc", "on", "off")]
    with transcript(*parts) as device, open_generator(device.address) as generator:
        generator.sine(1234.5, 0.4, -0.1)
        generator.dc(1.5)


@each_family
@pytest.mark.parametrize("ending", [RuntimeError, KeyboardInterrupt, SystemExit])
def test_the_output_goes_off_however_the_block_ends(family, ending):
    with (
        transcript(*(family[name] for name in ("hello", "dc", "on", "off"))) as device,
        pytest.raises(ending),
        open_generator(device.address) as generator,
    ):
        generator.dc(1.5)
        raise ending


def test_the_output_goes_off_after_ctrl_c_in_the_middle_of_a_query():
    parts = KEYSIGHT["hello"], KEYSIGHT["dc"], "OUTP1 1 \n OUTP1? -> Ctrl-C", KEYSIGHT["off"]
    with (
        transcript(*parts) as device,
        pytest.raises(KeyboardInterrupt),
        open_generator(device.address) as generator,
    ):
        generator.dc(1.5)


@pytest.mark.parametrize(
    ("family", "sine", "message"),
    [
        (KEYSIGHT, cut_at(KEYSIGHT["sine"], "OUTP1:LOAD?", "+5.0E+01"), "load of 50 Ω"),
        (SIGLENT, cut_at(SIGLENT["sine"], "C1:OUTP?", "C1:OUTP OFF,LOAD,50"), "load of 50 Ω"),
        (SIGLENT, SIGLENT["sine"].replace("AMP,0.8V", "AMP,0.5V"), "500 mVpp in place of 800"),
        (RIGOL, RIGOL["sine"].replace("1.234500E+03", "1.0E+03"), "frequency to 1 kHz"),
        (RIGOL, RIGOL["sine"].replace('"SIN', '"RAMP'), "shape RAM"),
        (TEKTRONIX, TEKTRONIX["sine"].replace("-1.000e-1", "0.0"), "offset to 0 V"),
        (TEKTRONIX, cut_at(TEKTRONIX["sine"], "OUTP1:IMP?", "pardon"), r"IMP\? with 'pardon'"),
        (
            KEYSIGHT,
            cut_at(KEYSIGHT["sine"], "SYST:ERR?", '-222,"Data out of range"')
            + '\n SYST:ERR? -> -221,"Settings conflict" \n SYST:ERR? -> +0,"No error"',
            "refused 800 mVpp .* -222",
        ),
    ],
    ids=["load", "siglent-load", "clamped", "frequency", "shape", "offset", "nonsense", "queue"],
)
def test_the_output_never_goes_on_with_a_wrong_setting(family, sine, message):
    with (
        transcript(family["hello"], sine, family["off"]) as device,
        pytest.raises(DeviceError, match=message),
        open_generator(device.address) as generator,
    ):
        generator.sine(1234.5, 0.4, -0.1)


def test_rounding_to_the_generators_resolution_is_accepted():
    sine = TEKTRONIX["sine"].replace("0.8VPP", "0.80004VPP").replace("OFFS -0.1", "OFFS -0.1009")
    with (
        transcript(TEKTRONIX["hello"], sine, TEKTRONIX["on"], TEKTRONIX["off"]) as device,
        open_generator(device.address) as generator,
    ):
        generator.sine(1234.5, 0.40002, -0.1009)


def test_a_sine_of_no_amplitude_is_its_offset():
    with (
        transcript(*(RIGOL[name] for name in ("hello", "dc", "on", "off"))) as device,
        open_generator(device.address) as generator,
    ):
        generator.sine(1000, 0, 1.5)


@pytest.mark.parametrize("numbers", [(0, 1), (1e3, -1), (math.inf, 1), (1e3, 1, math.nan)])
def test_impossible_numbers_are_refused_before_anything_is_sent(numbers):
    with (
        transcript(RIGOL["hello"], RIGOL["off"]) as device,
        pytest.raises(InputError),
        open_generator(device.address) as generator,
    ):
        generator.sine(*numbers)


@pytest.mark.parametrize("name", ["RIGOL TECHNOLOGIES,DS1054Z,X,1", "Keysight,34465A,X,1"])
def test_an_unknown_instrument_is_sent_nothing_more(name):
    with (
        transcript(f"*IDN? -> {name}") as device,
        pytest.raises(DeviceError, match=f"{name}.*dialect=NAME"),
        open_generator(device.address),
    ):
        pass


def test_switching_off_is_tried_again_after_a_time_out():
    parts = KEYSIGHT["hello"], "OUTP1 0 \n OUTP1? \n OUTP1 0", KEYSIGHT["hello"], KEYSIGHT["off"]
    with transcript(*parts) as device, open_generator(device.address):
        pass


def test_an_unplugged_generator_is_reported_as_perhaps_still_on():
    with (
        transcript(KEYSIGHT["hello"]) as device,
        pytest.raises(DeviceError, match="may still be on"),
        open_generator(device.address),
    ):
        device.plugged = False


def test_a_failure_to_switch_off_does_not_hide_the_first_failure():
    with (
        transcript(KEYSIGHT["hello"]) as device,
        pytest.warns(StationWarning, match="may still be on"),
        pytest.raises(ZeroDivisionError),
        open_generator(device.address),
    ):
        device.plugged = False
        raise ZeroDivisionError
