"""Calibrate a board with a signal generator, and save its profile and a report."""

import station

# This board's parts are up to 10 % off the values that it announces. For a real one, give its
# port with profile="nominal.toml", and the generator's VISA resource.
with station.connect("sim://iaf?mismatch=0.1") as board:
    result = station.calibrate_with_generator(board, "sim://", limit=1.0)

print(result)
result.profile.save("board.toml")
station.write_report(result, "calibration.png")
