"""Record a quarter of a second, reconstruct the input, and compare it with the reference."""

import station
from station.metrics import snr_db

# For a real board: station.connect("/dev/ttyACM0", profile="board.toml")
with station.connect("sim://asdm") as board:
    run = board.acquire(seconds=0.25, output="run.mcap")
print(f"{len(run.events)} events, {run.events.lost} lost")

signal = station.reconstruct(run.events, run.profile, rate=48_000)

# Only a board with a reference channel can say what its input really was.
if run.reference is not None:
    middle = signal.between(0.01, 0.24)
    print(f"SNR {snr_db(run.reference, middle, count_dc=False):.1f} dB")
