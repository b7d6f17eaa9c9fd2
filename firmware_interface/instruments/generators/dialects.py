"""The commands of each family of generators. A new family is one entry in `DIALECTS`.

In a command, ``{n}`` is the output's number.

Each command must fit one USB packet of 64 bytes with its numbers and its newline, since pyvisa-py
0.8.1 breaks a longer one. docs/reference/instruments.md says what was checked against which source.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace

Query = Callable[[str], str]  # fills in ``{n}``, sends the query, and returns the reply


@dataclass(frozen=True)
class OutputSettings:
    """What a generator is set to put out. DC has no frequency and no amplitude."""

    shape: str  # "SIN", "DC", or whatever else the generator reports
    offset: float
    frequency: float = 0.0
    vpp: float = 0.0
    second: float = 0.0  # the frequency of a second sine that is added, if any


@dataclass(frozen=True)
class Mode:
    """A function that survives a change of shape and alters the output, such as AM or burst.

    Attributes:
        off: The command that ends it.
        query: The query for its state.
        off_reply: A pattern for the reply that says it is off.
        prepare: The commands that the generator needs before it accepts ``off``.
    """

    off: str
    query: str
    off_reply: str = r"\+?0|OFF"
    prepare: tuple[str, ...] = ()


@dataclass(frozen=True)
class Dialect:
    """One family's commands, and the functions that read its settings back.

    A command may hold ``{frequency}``, ``{vpp}`` and ``{offset}`` to fill in. A ``read_`` function
    raises `ValueError` or `LookupError` at a reply that it cannot read.
    """

    name: str
    identity: str  # a pattern for the reply to *IDN?
    high_impedance: str  # the command that sets the expected load
    modes: tuple[Mode, ...]  # a model may lack some
    sine: tuple[str, ...]
    dc: tuple[str, ...]
    on: str
    off: str
    read_settings: Callable[[Query], OutputSettings]
    read_load: Callable[[Query], float]  # ohms
    read_output: Callable[[Query], bool]
    has_error_queue: bool = True
    add_tone: tuple[str, ...] = ()  # commands that add a sine of the same size at ``{second}`` Hz
    numbers_outputs: bool = True  # false if there is one output, and ``{n}`` is left out


def _parse_number(reply: str) -> float:
    """Return the number in a reply, without the unit that some generators add."""
    return float(re.sub(r"(?i)(HZ|VPP|V)$", "", reply.strip()))


def _parse_on_off(reply: str) -> bool:
    return {"1": True, "ON": True, "0": False, "OFF": False}[reply.strip().upper()]


def _parse_shape(reply: str) -> str:
    return reply.strip().upper()[:3]


def _modes_with_state(prefix: str, names: str) -> tuple[Mode, ...]:
    """Return a mode that ``:STAT OFF`` ends, for each of the space-separated ``names``."""
    return tuple(
        Mode(f"{prefix}{name}:STAT OFF", f"{prefix}{name}:STAT?") for name in names.split()
    )


def _settings_reader(
    shape_query: str, frequency_query: str, vpp_query: str, level_shape: str = "DC"
) -> Callable[[Query], OutputSettings]:
    """Return a function that reads the settings back with one query for each.

    ``level_shape`` is the shape in which this family puts out a constant level.
    """

    def read(query: Query) -> OutputSettings:
        shape = _parse_shape(query(shape_query))
        offset = _parse_number(query("SOUR{n}:VOLT:OFFS?"))
        if shape == level_shape:
            return OutputSettings("DC", offset)
        if shape == "DC":  # which, in this family, does not give the level
            return OutputSettings("built-in DC", offset)
        frequency = _parse_number(query(frequency_query))
        return OutputSettings(shape, offset, frequency, _parse_number(query(vpp_query)))

    return read


def _rigol_settings(query: Query) -> OutputSettings:
    # In DC, only this query gives the level: "DC,DEF,DEF,1.500000E+00".
    shape, frequency, vpp, offset, *_ = query(":SOUR{n}:APPL?").strip('"').split(",")
    if _parse_shape(shape) != "SIN":
        return OutputSettings(_parse_shape(shape), _parse_number(offset))
    return OutputSettings(
        "SIN", _parse_number(offset), _parse_number(frequency), _parse_number(vpp)
    )


def read_added_tone(query: Query) -> float:
    """Return the frequency of the added sine, or zero if none of the first one's size is on."""
    is_on = _parse_on_off(query("SOUR{n}:SUM:STAT?"))
    is_equal = math.isclose(_parse_number(query("SOUR{n}:SUM:AMPL?")), 100, rel_tol=1e-3)
    return _parse_number(query("SOUR{n}:SUM:INT:FREQ?")) if is_on and is_equal else 0.0


def _siglent_fields(reply: str) -> list[str]:
    """Return the fields of a reply such as ``C1:OUTP ON,LOAD,HZ``, with or without its header."""
    return [field.strip() for field in re.sub(r"^C\d:\w+ ", "", reply).upper().split(",")]


def _siglent_settings(query: Query) -> OutputSettings:
    fields = _siglent_fields(query("C{n}:BSWV?"))
    values = dict(zip(fields[::2], fields[1::2], strict=False))
    numbers = (_parse_number(values.get(key, "0")) for key in ("OFST", "FRQ", "AMP"))
    return OutputSettings(_parse_shape(values["WVTP"]), *numbers)


def _siglent_load(query: Query) -> float:
    fields = _siglent_fields(query("C{n}:OUTP?"))
    load = fields[fields.index("LOAD") + 1]
    return math.inf if load == "HZ" else float(load)


_FIXED_FREQUENCY = Mode("SOUR{n}:FREQ:MODE CW", "SOUR{n}:FREQ:MODE?", "CW|FIX.*")
_SUM = (
    "SOUR{n}:SUM:INT:FUNC SIN",
    "SOUR{n}:SUM:INT:FREQ {second}",
    "SOUR{n}:SUM:AMPL 100",  # per cent of the first sine
    "SOUR{n}:SUM:STAT ON",
)
_SIGLENT_SINE = "C{n}:BSWV WVTP,SINE"
# Two points at 8192, the middle of 14 bits, into the edit memory. No stored waveform is replaced.
_FLAT_WAVEFORM = "DATA:DATA EMEM,#14" + 2 * "\x20\x00"

# Where amplitude and offset are separate commands, the offset goes to zero first: the new
# amplitude on top of the old offset could pass the output's range, and be refused.
_KEYSIGHT = Dialect(
    name="Keysight 33500",
    identity=r"(Agilent|Keysight)[^,]*,\s*(33[56]\d\d|EDU3321)",
    high_impedance="OUTP{n}:LOAD INF",
    modes=(*_modes_with_state("SOUR{n}:", "AM FM PM FSK BPSK PWM SUM SWE BURS"), _FIXED_FREQUENCY),
    sine=(
        "SOUR{n}:VOLT:OFFS 0",
        "SOUR{n}:FUNC SIN",
        "SOUR{n}:FREQ {frequency}",
        "SOUR{n}:VOLT:UNIT VPP",
        "SOUR{n}:VOLT {vpp}",
        "SOUR{n}:VOLT:OFFS {offset}",
    ),
    dc=("SOUR{n}:FUNC DC", "SOUR{n}:VOLT:OFFS {offset}"),
    on="OUTP{n} 1",
    off="OUTP{n} 0",
    read_settings=_settings_reader("SOUR{n}:FUNC?", "SOUR{n}:FREQ?", "SOUR{n}:VOLT?"),
    read_load=lambda query: float(query("OUTP{n}:LOAD?")),
    read_output=lambda query: _parse_on_off(query("OUTP{n}?")),
    add_tone=("SOUR{n}:SUM:SOUR INT", *_SUM),
)
_RIGOL = Dialect(
    name="Rigol DG1000Z",
    identity=r"Rigol[^,]*,\s*DG(1\d+Z|[89]\d\d\b(?![ -]Pro)|2\d\d\d\b)",
    high_impedance=":OUTP{n}:IMP INF",
    modes=_modes_with_state(":SOUR{n}:", "MOD SWE BURS HARM SUM"),
    sine=(":SOUR{n}:VOLT:UNIT VPP", ":SOUR{n}:APPL:SIN {frequency},{vpp},{offset},0"),
    dc=(":SOUR{n}:APPL:DC 1,1,{offset}",),
    on=":OUTP{n} ON",
    off=":OUTP{n} OFF",
    read_settings=_rigol_settings,
    read_load=lambda query: float(query(":OUTP{n}:IMP?")),
    read_output=lambda query: _parse_on_off(query(":OUTP{n}?")),
    add_tone=tuple(f":{command}" for command in _SUM),
)
_SIGLENT = Dialect(
    name="Siglent SDG",
    identity=r"[^,]*,\s*(SDG|T3AFG)|(\*IDN )?B&?K[^,]*,\s*40[56]\d",
    high_impedance="C{n}:OUTP LOAD,HZ",
    modes=(
        *(
            Mode(f"C{{n}}:{name} STATE,OFF", f"C{{n}}:{name}?", r".*\bSTATE,\s*OFF\b.*")
            for name in ("MDWV", "SWWV", "BTWV")
        ),
        # Harmonics can be reached only while the shape is a sine, and come back with it.
        Mode("C{n}:HARM HARMSTATE,OFF", "C{n}:HARM?", r".*HARMSTATE,\s*OFF\b.*", (_SIGLENT_SINE,)),
        Mode("C{n}:CMBN OFF", "C{n}:CMBN?", r".*\bOFF"),  # it adds the other output
    ),
    sine=(
        "C{n}:BSWV OFST,0",
        _SIGLENT_SINE,
        "C{n}:BSWV FRQ,{frequency},AMP,{vpp}",
        "C{n}:BSWV OFST,{offset}",
    ),
    dc=("C{n}:BSWV WVTP,DC,OFST,{offset}",),
    on="C{n}:OUTP ON",
    off="C{n}:OUTP OFF",
    read_settings=_siglent_settings,
    read_load=_siglent_load,
    read_output=lambda query: _parse_on_off(_siglent_fields(query("C{n}:OUTP?"))[0]),
    has_error_queue=False,  # it clamps or ignores a value in silence
)
_TEKTRONIX = Dialect(
    name="Tektronix AFG3000",
    identity=r"Tektronix[^,]*,\s*AFG[23]",
    high_impedance="OUTP{n}:IMP INF",
    modes=(*_modes_with_state("SOUR{n}:", "AM FM PM FSK ASK PSK PWM BURS"), _FIXED_FREQUENCY),
    sine=(
        "SOUR{n}:VOLT:OFFS 0",
        "SOUR{n}:FUNC:SHAP SIN",
        "SOUR{n}:FREQ:FIX {frequency}",
        "SOUR{n}:VOLT:UNIT VPP",
        "SOUR{n}:VOLT:AMPL {vpp}VPP",
        "SOUR{n}:VOLT:OFFS {offset}",
    ),
    dc=("SOUR{n}:FUNC:SHAP DC", "SOUR{n}:VOLT:OFFS {offset}"),
    on="OUTP{n}:STAT ON",
    off="OUTP{n}:STAT OFF",
    read_settings=_settings_reader("SOUR{n}:FUNC:SHAP?", "SOUR{n}:FREQ:FIX?", "SOUR{n}:VOLT:AMPL?"),
    read_load=lambda query: float(query("OUTP{n}:IMP?")),
    read_output=lambda query: _parse_on_off(query("OUTP{n}:STAT?")),
)

# The keys are the names that the option ``dialect`` takes.
DIALECTS = {
    "keysight": _KEYSIGHT,
    "keysight-33200": replace(
        _KEYSIGHT,
        name="Keysight 33200",
        identity=r"(Agilent|Keysight)[^,]*,\s*332[125]0A",
        numbers_outputs=False,
        add_tone=(),
    ),
    "rigol": _RIGOL,
    "rigol-dg4000": replace(  # it has no APPLy:DC
        _RIGOL,
        name="Rigol DG4000",
        identity=r"Rigol[^,]*,\s*DG4\d\d\d",
        add_tone=(),
        dc=(":SOUR{n}:FUNC DC", ":SOUR{n}:VOLT:OFFS {offset}"),
        read_settings=_settings_reader(":SOUR{n}:FUNC?", ":SOUR{n}:FREQ?", ":SOUR{n}:VOLT?"),
    ),
    "rigol-pro": replace(  # it has no MOD:STAT, so each modulation is ended by itself
        _RIGOL,
        name="Rigol DG800 Pro",
        identity=r"Rigol[^,]*,\s*DG[89]\d\d[ -]?Pro",
        high_impedance=":OUTP{n}:LOAD INF",
        modes=_modes_with_state(":SOUR{n}:", "AM FM PM ASK FSK PSK PWM SWE BURS HARM SUM"),
        read_load=lambda query: float(query(":OUTP{n}:LOAD?")),
    ),
    "siglent": _SIGLENT,
    "tektronix": _TEKTRONIX,
    "tektronix-afg1000": replace(  # it has no command for the amplitude's unit
        _TEKTRONIX,
        name="Tektronix AFG1000",
        identity=r"Tektronix[^,]*,\s*AFG1",
        sine=tuple(command for command in _TEKTRONIX.sine if "UNIT" not in command),
        # Its built-in DC shape is reported to ignore the offset, which it still reads back.
        dc=(
            _FLAT_WAVEFORM,
            "SOUR{n}:FUNC:SHAP EMEM",
            "SOUR{n}:VOLT:AMPL 0.1VPP",
            "SOUR{n}:VOLT:OFFS {offset}",
        ),
        read_settings=_settings_reader(
            "SOUR{n}:FUNC:SHAP?", "SOUR{n}:FREQ:FIX?", "SOUR{n}:VOLT:AMPL?", level_shape="EME"
        ),
    ),
}
