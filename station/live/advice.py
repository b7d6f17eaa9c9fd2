"""Advice in the window's own terms.

The messages of the library are written for the command line. Here each option or command that they
name is replaced by the control that does the same.
"""

import re

_READING_DIALOG = "File, Open with options"
_READING_FIELDS = (
    "Channel", "Edge", "Unit", "Sample rate", "Level", "Hysteresis", "Intervals", "Address"
)  # fmt: skip
# Each option or command, and the control that does the same.
_CONTROLS = {
    "--bandwidth auto": "“Auto” beside Bandwidth, under View",
    "--bandwidth": "a bandwidth under View",
    "--band LOW:HIGH": "the model Band-pass under View",
    "--band": "the model Band-pass under View",
    "--model smooth": "the model Smooth under View",
    "--model bandlimited": "the model “Band from zero” under View",
    "--model auto": "the model Auto under Calibrate",
    "--profile P.toml": "File, Load profile",
    "--profile": "File, Load profile",
    "--input WAVEFORM": "File, Add input",
    "--input or --generator": "a known input or a generator",
    "--input-channel": "the list of inputs under the plots",
    "--find-shift": "“Find its shift” under Calibrate",
    "--first-edge": "first_edge under Values",
    "--blind": "the routine Blind under Calibrate",
    "--lowest and --limit": "the Input range",
    "--lowest 0": "0 V as the start of the Input range",
    "--one-source": "a profile with mixing = [[1], [-1]]",
    "--follow": "Trends to watch the drift",
    "'station calibrate'": "Calibrate",
    "'station devices'": "the list of boards in the toolbar",
} | {
    f"--{name.lower().replace(' ', '-')}": f"“{name}” ({_READING_DIALOG})"
    for name in _READING_FIELDS
}
# These phrases name an option that has no control, and the advice is complete without them.
_DROPPED = (
    ", or give --force to replace it",
    ", or give --force",
    ", or use --dc for a table of levels",
    "; for a table of rates, use --dc",
)
_REWORDED = {
    "see what 'station devices' says": "see the list of boards in the toolbar",
    "Run again with --verbose and report the traceback.": "Report the traceback in Help, Log.",
} | dict.fromkeys(_DROPPED, "")
_REPLACED = _REWORDED | _CONTROLS
# The longest phrase is tried first. An option matches only as a whole word, so that a file's name
# such as run--unit.csv stays as it is.
_PATTERN = re.compile(
    "|".join(
        re.escape(phrase) if phrase in _REWORDED else rf"(?<![^\s(]){re.escape(phrase)}(?![\w-])"
        for phrase in sorted(_REPLACED, key=len, reverse=True)
    )
)


def for_the_window(message: str) -> str:
    """Return a message with the window's controls in place of the command line's options."""
    return _PATTERN.sub(lambda match: _REPLACED[match[0]], message)
