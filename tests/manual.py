"""Runs a page's commands and Python as a reader would, with simulated hardware and captures."""

import io
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path

from typer.main import get_command

import station
from station.cli import dispatch
from station.cli.app import main

ROOT = Path(__file__).parents[1]
PAGES = {page: page.read_text("utf-8") for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]}
STATION = [sys.executable, "-m", "station"]

# The lines that are not run, by a pattern that they match, with the reason. A command of the
# station is still parsed.
NOT_RUN = {
    r"^python3 -m venv": "it installs; .ci/run runs the README's commands as they stand",
    r"^station demo$": "it never ends; .ci/run runs it for two seconds",
    r"^sudo |\| sudo ": "it changes the system",
    r"^make -C uno flash": "it needs an Uno; test_atmega328p.py runs the image in an emulator",
    r"sigrok://fx2lafw": "it needs an analyzer; the next line runs sigrok's own demo device",
    r"--scheduler tcp:": "it needs the reader's cluster; test_reconstruct.py starts one",
    r"^station (datasheet COM3|compare)": "it needs real chips; test_datasheet.py runs its like",
    r"from pymeasure": "it needs that library and an instrument; test_conditions.py runs its like",
    r"^station bench": "it takes minutes, and its times mean nothing beside other tests",
}
# These options are added to a command that would otherwise go on for long.
SHORTER = {"gui": ["--seconds", "1"], "--serve": ["--seconds", "0.5"], "paper": ["--trials", "2"]}

# The manual's addresses of real devices, and the simulated board that stands in for a port.
_PORT = r"/dev/ttyACM0|COM3"
_GENERATOR = r"USB0::[\w:]+"
_SCOPE = r"scope://[^\"]+"
_PICO = "sim://pico?seed=7&mismatch=0.1&clock=virtual"


def blocks(page, languages):
    """Return the language and the text of each fenced block in one of these languages."""
    fenced = re.findall(r"^```(\w*)\n(.*?)^```", PAGES[ROOT / page], re.DOTALL | re.MULTILINE)
    return [(language, text) for language, text in fenced if re.fullmatch(languages, language)]


def run_page(page):
    """Run a page in the current folder, and return the names that its Python has defined.

    A block marked ``output`` has to show what the block before it has printed.
    """
    names, printed = {}, ""
    _write_what_the_reader_has(page)
    for language, text in blocks(page, "sh|python|toml|output"):
        if language == "output":
            assert_shows(text, printed)
        elif language == "sh":
            printed = "".join(_run_line(line) for line in text.splitlines())
        elif language == "python":
            printed = _run_python(text, names)
        elif file_name := re.match(r"# (\w+\.toml)", text):
            Path(file_name[1]).write_text(text)
    return names


def assert_shows(shown, printed):
    """Check that the words of ``shown`` were printed, in that order.

    Numbers and their units vary a little with the libraries, so only longer words are compared.
    """
    remaining = iter(re.findall(r"[A-Za-z_]{4,}", printed))
    for word in re.findall(r"[A-Za-z_]{4,}", shown):
        assert word in remaining, f"The page shows {word!r} in\n{shown}\nbut it prints\n{printed}"


def _is_run(step):
    return not any(re.search(pattern, step) for pattern in NOT_RUN)


def _run_python(text, names):
    """Run a script, and return what it printed."""
    if not _is_run(text):
        return ""
    for name in re.findall(r'output="(\w+\.mcap)"', text):
        Path(name).unlink(missing_ok=True)
    with _on_simulated_hardware(text) as script, redirect_stdout(io.StringIO()) as printed:
        exec(script, names)
    return printed.getvalue()


def _run_line(line):
    """Run one line of the shell, and return what it printed."""
    if _is_run(line):
        with _on_simulated_hardware(line) as command:
            return _run_command(command)
    if line.startswith("station "):
        name, *words = shlex.split(line.partition("|")[0], comments=True)[1:]
        get_command(dispatch.build()).commands[name].make_context(name, words)
    return ""


def _run_command(line):
    program, *words = shlex.split(line, comments=True)
    assert program == "station", f"{line!r} is not run. Give the reason in NOT_RUN."
    words, redirected_to = (words[:-2], words[-1]) if ">" in words else (words, None)
    words = [str(path) for word in words for path in _expanded(word)]
    words += [option for word in words for option in SHORTER.get(word, ())]
    if words[0] == "acquire" and "--seconds" not in words:
        words += ["--seconds", "0.1"]
    target = words[words.index("-o") + 1] if "-o" in words else ""
    if target.endswith(".mcap") or target == "events.csv":
        Path(target).unlink(missing_ok=True)  # a stand-in or a recording, which would need --force
    if words[0] == "gui" or "--serve" in words:
        subprocess.run([*STATION, *words], check=True, timeout=300)
        return ""
    with redirect_stdout(io.StringIO()) as printed, redirect_stderr(printed):
        status = main(words)
    assert status == 0, f"{line}\n{printed.getvalue()}"
    if redirected_to:
        Path(redirected_to).write_text(printed.getvalue(), "utf-8")
        return ""
    return printed.getvalue()


def _expanded(word):
    return sorted(Path().glob(word)) if word.startswith("*") else [word]


@contextmanager
def _on_simulated_hardware(step):
    """Yield a command or a script with the addresses of simulated devices in it."""
    with ExitStack() as cleanup:
        board = _PICO
        if re.search(_GENERATOR, step):
            command = [*STATION, "simulate", "--profile", "nominal.toml", "--serve", "tcp"]
            server = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
            cleanup.enter_context(server)
            cleanup.callback(server.terminate)
            board, generator, scope = (server.stdout.readline().strip() for _ in range(3))
            step = re.sub(_GENERATOR, generator, re.sub(_SCOPE, scope, step))
        if " gui " in step:
            board = board.replace("&clock=virtual", "")
        yield re.sub(_PORT, board, step)


def _write_what_the_reader_has(page):
    """Write the practice files, and simulated stand-ins for the other files that a page names."""
    text = PAGES[ROOT / page]
    practice = runpy.run_path(str(ROOT / "docs/examples/practice_files.py"))
    practice["write_one_board"]()
    if "aer.csv" in text:
        practice["write_chip"]()
    practice["ASDM"].save("nominal.toml")
    first_use = re.search(r"(-o|--profile|load\()[ \"]board\.toml", text)
    if first_use and first_use[1] != "-o":
        practice["ASDM"].save("board.toml")
    shutil.copy("input.csv", "points.csv")
    station.load("input.csv").waveform().save("speech.wav", simulated=True)
    if "--kept" in text:
        _run_command(f"station calibrate {_PICO} --generator board -o earlier.toml --keep")
    if ".mcap" in text:
        with station.connect("sim://asdm?clock=virtual") as board:
            board.acquire(0.05, "run.mcap")
        for name in ("monday.mcap", "tuesday.mcap"):
            shutil.copy("run.mcap", name)
