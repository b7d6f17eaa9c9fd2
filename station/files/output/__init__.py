"""Writing pictures, and a script's events and waveforms: each file whole or not at all."""
