"""The emulated Pico of bench.js, on a pseudo-terminal."""

import json
import os
import subprocess
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

ADC = {"lag": 700, "gain": 1.0, "probe": True, "radio": False, "bad": 2**40}


@dataclass
class EmulatedPico:
    port: str
    descriptors: dict
    process: subprocess.Popen

    def drives_stimulus(self, after="looking"):
        """Return whether the stimulus pin is driven.

        ``after="close"`` first drops DTR, which a pseudo-terminal does not pass on.
        """
        return self._ask(after)

    def has_driven_gp23_or_gp25(self):
        return self._ask("radio")

    def _ask(self, request):
        print(request, file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())


@contextmanager
def emulated(image, edges=(), high=(), input=None, circuit=None, rc=33e-6, pauses=(), **adc):
    """Run a UF2 file.

    Args:
        edges: For each channel, the ns of each run at which its pin toggles.
        high: The channels whose pins start high.
        input: A ``level`` and rows of ``tones``, as `truth.Tones` has them.
        circuit: The encoder on channel 0; see analogue.js.
        rc: The time constant of the stimulus's filter.
        pauses: From and to which second of each run the USB host takes and sends nothing.
        adc: Changes to `ADC`. Without ``probe``, that pin is tied to ground. With ``radio`` it is
            a Pico W, and every ``bad``th conversion fails.
    """
    import tty

    chip_end, host_end = os.openpty()
    tty.setraw(host_end)
    os.set_blocking(chip_end, False)
    with tempfile.TemporaryDirectory() as folder:
        paths = [f"{folder}/{channel}" for channel in range(len(edges))]
        for path, times in zip(paths, edges, strict=True):
            np.asarray(times, np.float64).tofile(path)
        settings = {"image": str(image), "port": chip_end, "edges": paths, "high": high}
        settings |= {"input": input, "circuit": circuit, "rc": rc, "pauses": pauses}
        script = Path(__file__).with_name("bench.js")
        command = ["node", script, json.dumps(settings | {"adc": ADC | adc})]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, pass_fds=[chip_end], **pipes) as process:
            try:
                answers = json.loads(process.stdout.readline())
                descriptors = {name: bytes(answer) for name, answer in answers.items()}
                yield EmulatedPico(os.ttyname(host_end), descriptors, process)
                assert process.poll() is None
            finally:
                process.kill()
                os.close(chip_end)
                os.close(host_end)
