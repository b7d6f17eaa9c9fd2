"""The commands of each family of supplies. A new family is one entry in `DIALECTS`.

In a command, ``{n}`` is the output's number. docs/reference/instruments.md says what was checked,
and how.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

VoltageRange = tuple[float, float]  # the lowest and the highest that an output can be set to


@dataclass(frozen=True, kw_only=True)
class SupplyDialect:
    """One family's commands.

    Attributes:
        identity: A pattern for the reply to ``*IDN?``.
        ranges: The voltage range of each output, keyed by a pattern for the model's name. The first
            pattern that matches counts.
        language_query: In a family that has other command sets too, a query whose reply must be
            ``SCPI``.
        select: The command that picks the output. It is sent before all else, since the outputs
            share that state.
        prepare: Commands that make the output a voltage source that measures its current, whatever
            it was last used for. A model may lack some of them.
        set_voltage, set_current_limit: Commands with ``{volts}`` and ``{amps}`` to fill in.
        measure: Queries whose replies, joined, begin with the fields that ``measured`` names.
        voltage_error: The volts by which a reading may differ from the setting.
        current_errors: Pairs of a range's highest current and the error of a small reading in that
            range, both in amperes, from the lowest range up.
    """

    name: str
    identity: str
    ranges: Mapping[str, tuple[VoltageRange, ...]]
    language_query: str = ""
    select: str = ""
    prepare: tuple[str, ...] = ()
    set_voltage: str
    get_voltage: str
    set_current_limit: str
    get_current_limit: str
    on: str
    off: str
    get_output: str
    measure: tuple[str, ...]
    measured: tuple[str, ...] = ("voltage", "current")
    voltage_error: float
    current_errors: tuple[tuple[float, float], ...]


_ANY_CURRENT = float("inf")
_VOLTAGE_SOURCE = (":SOUR:FUNC VOLT", ":SOUR:VOLT:RANG:AUTO ON")

_KEITHLEY_2400 = SupplyDialect(
    name="Keithley 2400",
    identity=r"Keithley[^,]*,\s*(MODEL )?24[0-4]\d",
    ranges={"2401": ((-21, 21),), "": ((-210, 210),)},
    prepare=(
        *_VOLTAGE_SOURCE,
        ":SOUR:VOLT:MODE FIX",
        ":SOUR:CLE:AUTO OFF",  # or the output would go off after each reading
        ":SENS:FUNC:CONC ON",
        ':SENS:FUNC "VOLT","CURR"',
        ":SENS:CURR:RANG:AUTO ON",
        ":FORM:ELEM VOLT,CURR",
        ":TRIG:COUN 1",
    ),
    set_voltage=":SOUR:VOLT {volts}",
    get_voltage=":SOUR:VOLT?",
    set_current_limit=":SENS:CURR:PROT {amps}",
    get_current_limit=":SENS:CURR:PROT?",
    on="OUTP 1",
    off="OUTP 0",
    get_output="OUTP?",
    measure=(":READ?",),  # not :MEAS?, which switches the output on
    voltage_error=5e-3,
    current_errors=((_ANY_CURRENT, 3e-10),),
)

# The keys are the names that the option ``dialect`` takes.
DIALECTS = {
    "keithley-2400": _KEITHLEY_2400,
    "keithley-2450": replace(
        _KEITHLEY_2400,
        name="Keithley 2450",
        identity=r"Keithley[^,]*,\s*(MODEL )?24[5-7]\d",
        ranges={"246": ((-105, 105),), "": ((-210, 210),)},
        language_query="*LANG?",
        prepare=(*_VOLTAGE_SOURCE, ':SENS:FUNC "CURR"', ":SENS:CURR:RANG:AUTO ON"),
        set_current_limit=":SOUR:VOLT:ILIM {amps}",
        get_current_limit=":SOUR:VOLT:ILIM?",
        measured=("current",),
        current_errors=((_ANY_CURRENT, 5e-11),),
    ),
    "keysight-e36300": SupplyDialect(
        name="Keysight E36300",
        identity=r"Keysight[^,]*,\s*E363\d\d",
        ranges={
            "E36311": ((0, 6.18), (0, 25.75), (-25.75, 0)),
            "": ((0, 6.18), (0, 25.75), (0, 25.75)),
        },
        set_voltage="VOLT {volts},(@{n})",
        get_voltage="VOLT? (@{n})",
        set_current_limit="CURR {amps},(@{n})",
        get_current_limit="CURR? (@{n})",
        on="OUTP 1,(@{n})",
        off="OUTP 0,(@{n})",
        get_output="OUTP? (@{n})",
        measure=("MEAS:VOLT? (@{n})", "MEAS:CURR? (@{n})"),
        voltage_error=30e-3,
        current_errors=((0.01, 8e-5), (_ANY_CURRENT, 3e-3)),
    ),
    "rigol-dp800": SupplyDialect(
        name="Rigol DP800",
        identity=r"Rigol[^,]*,\s*DP8\d\d",
        ranges={
            "DP811": ((0, 42),),
            "DP821": ((0, 63), (0, 8.4)),
            "DP831": ((0, 8.4), (0, 32), (-32, 0)),
            "": ((0, 32), (0, 32), (0, 5.3)),
        },
        select=":INST:NSEL {n}",
        set_voltage=":SOUR:VOLT {volts}",
        get_voltage=":SOUR:VOLT?",
        set_current_limit=":SOUR:CURR {amps}",
        get_current_limit=":SOUR:CURR?",
        on=":OUTP:STAT ON",
        off=":OUTP:STAT OFF",
        get_output=":OUTP:STAT?",
        measure=(":MEAS:VOLT:DC?", ":MEAS:CURR:DC?"),
        voltage_error=30e-3,
        current_errors=((_ANY_CURRENT, 5e-3),),
    ),
}
