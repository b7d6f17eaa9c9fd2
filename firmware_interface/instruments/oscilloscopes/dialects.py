"""The commands of each family of oscilloscopes. A new family is one entry in `DIALECTS`.

In a command, ``{n}`` is the channel's number. docs/oscilloscopes.md says how records are taken, and
docs/reference/instruments.md what each family was checked against.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from firmware_interface.instruments.oscilloscopes import transfers
from firmware_interface.instruments.oscilloscopes.link import ScopeLink

_KEYSIGHT_RUNS = 8  # a bit of the operation status register
_SIGLENT_HAS_ACQUIRED = 1  # a bit of the register INR, which each reading clears
# Seconds after arming for which an oscilloscope may still say that it is stopped. Were that
# believed, the record before would be read as the new one.
_STALE_STATUS = 0.4


@dataclass(frozen=True)
class PanelSetting:
    """A setting that the station changes, and later puts back.

    Attributes:
        header: The command without its value. With a question mark, it is the query.
        wanted: The value that the setting must have. It is None for a setting that only has to be
            put back, because the commands for a record change it.
        accepted: A pattern for the start of the replies that will do. By default, ``wanted``.
    """

    header: str
    wanted: str | None = None
    accepted: str | None = None


@dataclass(frozen=True)
class ScopeDialect:
    """One family's commands.

    Attributes:
        identity: A pattern for the reply to ``*IDN?``.
        settings: The settings to make and put back. Those with ``{n}`` hold for each channel that
            is used. The first one switches the channel on.
        source: The setting that picks the channel to be read, if there is one.
        time_base: The header of the setting that holds the seconds a division.
        run, stop: The commands that start and stop free running.
        is_running: Asks whether the oscilloscope is acquiring.
        arm: Makes the stopped oscilloscope take one record.
        force: The command that forces a trigger.
        transfer: Fetches one channel of the record.
        has_finished: Asks whether the record is complete. With None, it is once the oscilloscope
            has stopped running.
        stale_seconds: The time after arming for which "finished" may still mean the record before.
    """

    name: str
    identity: str
    settings: tuple[PanelSetting, ...]
    source: PanelSetting | None
    time_base: str
    run: tuple[str, ...]
    stop: str
    is_running: Callable[[ScopeLink], bool]
    arm: Callable[[ScopeLink], None]
    force: str
    transfer: transfers.Transfer
    has_finished: Callable[[ScopeLink], bool] | None = None
    stale_seconds: float = _STALE_STATUS


def _on(header: str) -> PanelSetting:
    return PanelSetting(header, "ON", r"\+?1|ON")


def _off(header: str) -> PanelSetting:
    return PanelSetting(header, "OFF", r"\+?0|OFF")


def _to_put_back(headers: str) -> tuple[PanelSetting, ...]:
    """Return a setting with no wanted value for each of the space-separated ``headers``."""
    return tuple(map(PanelSetting, headers.split()))


def _sender_of(*commands: str) -> Callable[[ScopeLink], None]:
    return lambda link: link.write(*commands)


def _running_unless_stop(query: str) -> Callable[[ScopeLink], bool]:
    """Return an ``is_running`` that is true unless the reply to ``query`` is STOP."""
    return lambda link: link.text(query).upper() != "STOP"


def _arm_siglent(link: ScopeLink) -> None:
    link.number("INR?")  # this clears what earlier records have left there
    link.write("ARM")


def _siglent_has_finished(link: ScopeLink) -> bool:
    if acquired := bool(int(link.number("INR?")) & _SIGLENT_HAS_ACQUIRED):
        link.write("STOP")  # were it to run on, its channels would be of different records
    return acquired


# Peak detection gives pairs of extremes, and averaging blurs the edges of different records.
_PLAIN_ACQUISITION = PanelSetting(":ACQ:TYPE", "NORM", "NORM|HRES")
_DC_NOT_INVERTED = (PanelSetting(":CHAN{n}:COUP", "DC"), _off(":CHAN{n}:INV"))
_RIGOL_AND_KEYSIGHT = (
    _on(":CHAN{n}:DISP"),
    *_DC_NOT_INVERTED,
    PanelSetting(":TIM:MODE", "MAIN"),
    _PLAIN_ACQUISITION,
)

_RIGOL = ScopeDialect(
    name="Rigol DS1000Z",
    identity=r"Rigol[^,]*,\s*(DS|MSO)1\d\d\dZ",
    settings=(
        *_RIGOL_AND_KEYSIGHT,
        *_to_put_back(":TRIG:SWE :WAV:MODE :WAV:FORM :WAV:STOP :WAV:STAR"),
    ),
    source=PanelSetting(":WAV:SOUR", "CHAN{n}", r"CHAN\D*{n}$"),
    time_base=":TIM:SCAL",
    run=(":RUN",),
    stop=":STOP",
    is_running=_running_unless_stop(":TRIG:STAT?"),
    arm=_sender_of(":SING"),
    force=":TFOR",
    transfer=transfers.rigol_bytes,
)
_KEYSIGHT = ScopeDialect(
    name="Keysight InfiniiVision",
    identity=r"(Agilent|Keysight)[^,]*,\s*(DSO|MSO|EDU)[- ]?X",
    settings=(
        *_RIGOL_AND_KEYSIGHT,
        PanelSetting(":WAV:FORM", "WORD"),
        _on(":WAV:UNS"),
        PanelSetting(":WAV:BYT", "MSBF"),
        *_to_put_back(":WAV:POIN:MODE :WAV:POIN"),
    ),
    source=_RIGOL.source,
    time_base=":TIM:SCAL",
    run=(":RUN",),
    stop=":STOP",
    is_running=lambda link: bool(int(link.number(":OPER:COND?")) & _KEYSIGHT_RUNS),
    arm=_sender_of(":SING"),  # after :DIG it would answer nothing until a trigger came
    force=":TRIG:FORC",
    transfer=transfers.keysight,
)
_SIGLENT = ScopeDialect(
    name="Siglent SDS X-E",
    identity=r"(\*IDN )?Siglent[^,]*,\s*SDS\s?[12]\d\d\dX-[ECU]",
    settings=(
        _on("C{n}:TRA"),
        PanelSetting("C{n}:CPL", "D1M", "D"),
        _off("C{n}:INVS"),
        PanelSetting("ACQW", "SAMPLING", "SAMPLING|HIGH_RES"),
        PanelSetting("WFSU", "SP,0,NP,0,FP,0", r"(?=.*SP, ?[01]\b)(?=.*NP, ?0\b)(?=.*FP, ?0\b)"),
        PanelSetting("TRMD", "SINGLE", "SINGLE|STOP"),
    ),
    source=None,
    time_base="TDIV",
    run=(),  # putting back its trigger mode starts it
    stop="STOP",
    is_running=_running_unless_stop("TRMD?"),
    arm=_arm_siglent,
    has_finished=_siglent_has_finished,
    stale_seconds=0.0,  # its register is cleared before arming, and reports each record once
    force="FRTR",
    transfer=transfers.siglent_bytes,
)
_SIGLENT_HD = ScopeDialect(
    name="Siglent SDS",
    identity=r"Siglent[^,]*,\s*SDS\s?(\d+X[ _]?(HD|Plus|\+)|[567]\d\d\d)",
    settings=(
        _on(":CHAN{n}:SWIT"),
        *_DC_NOT_INVERTED,
        PanelSetting(":ACQ:TYPE", "NORM", "NORM|ERES"),
        PanelSetting(":WAV:INT", "1", r"\+?1$"),
        PanelSetting(":WAV:BYT", "LSB"),
        *_to_put_back(":TRIG:MODE :WAV:WIDT :WAV:POIN :WAV:STAR"),
    ),
    source=PanelSetting(":WAV:SOUR", "C{n}", "C{n}$"),
    time_base=":TIM:SCAL",
    run=(":TRIG:RUN",),
    stop=":TRIG:STOP",
    is_running=_running_unless_stop(":TRIG:STAT?"),
    arm=_sender_of(":TRIG:MODE SING"),
    force=":TRIG:MODE FTRIG",
    transfer=transfers.siglent_pages,
)
_EVERY_TEKTRONIX = (
    _on("SEL:CH{n}"),
    PanelSetting("CH{n}:COUP", "DC", "DC$"),
    _off("CH{n}:INV"),
    PanelSetting("ACQ:MOD", "SAM", "SAM|HIR"),
    PanelSetting("ACQ:STOPA", "SEQ"),
    PanelSetting("DAT:ENC", "RIB"),
    *_to_put_back("DAT:STOP DAT:STAR"),
)
_TEKTRONIX = ScopeDialect(
    name="Tektronix",
    identity=r"Tektronix[^,]*,\s*(MSO|MDO|DPO|TBS|LPD)",
    # The DPO5000 and DPO7000 lack this setting's other name, DAT:WID.
    settings=(*_EVERY_TEKTRONIX, PanelSetting("WFMOUTPRE:BYT_NR", "2")),
    source=PanelSetting("DAT:SOU", "CH{n}", "CH{n}$"),
    time_base="HOR:SCA",
    run=("ACQ:STATE RUN",),
    stop="ACQ:STATE STOP",
    # Its *OPC? would not answer until a trigger came.
    is_running=lambda link: link.text("ACQ:STATE?").upper() not in ("0", "OFF", "STOP"),
    arm=_sender_of("ACQ:STATE RUN"),
    force="TRIG FORC",
    transfer=transfers.tektronix,
)

# The keys are the names that the option ``dialect`` takes. Without it, the first match counts.
DIALECTS = {
    "rigol": _RIGOL,
    "rigol-dho": replace(
        _RIGOL,
        name="Rigol DHO",
        identity=r"Rigol[^,]*,\s*(DHO|MHO|HDO)\d",
        transfer=transfers.rigol_words,
    ),
    "siglent": _SIGLENT,
    "siglent-hd": _SIGLENT_HD,
    "keysight": _KEYSIGHT,
    "tektronix-tds": replace(  # its preamble has an older name
        _TEKTRONIX,
        identity=r"Tektronix[^,]*,\s*(TDS ?[123]\d\d\d|TPS|TBS ?1\d\d\d(?!C))",
        settings=(*_EVERY_TEKTRONIX, PanelSetting("DAT:WID", "2")),
        transfer=partial(transfers.tektronix, preamble="WFMPRE"),
    ),
    "tektronix-2000": replace(  # it would send a thinned record, of pairs of extremes
        _TEKTRONIX,
        identity=r"Tektronix[^,]*,\s*(MSO|DPO) ?2\d\d\d",
        settings=(
            *_TEKTRONIX.settings,
            PanelSetting("DAT:RESO", "FULL"),
            PanelSetting("DAT:COMP", "SINGULAR_YT"),
        ),
    ),
    "tektronix-mso": replace(  # it can be left set to send every so many points only
        _TEKTRONIX,
        identity=r"Tektronix[^,]*,\s*(MSO|LPD) ?[2456]\d(?!\d)",
        settings=(*_TEKTRONIX.settings, PanelSetting("DAT:RESAMPLE", "1", r"\+?1$")),
    ),
    "tektronix": _TEKTRONIX,
}
