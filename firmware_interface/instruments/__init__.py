"""Bench instruments that speak SCPI: signal generators, supplies and oscilloscopes.

A VISA address goes in, and an object that drives the instrument comes out. A *dialect* is the set
of commands that one family of models takes. Each kind of instrument has a table of dialects, and
recognises a model by its reply to ``*IDN?``. The modules, in reading order:

- `instrument` exchanges lines and binary blocks with one instrument, through PyVISA.
- `conversation` asks what every instrument is asked: its identity and its errors.
- `output` switches the output of a generator or a supply. `shutdown` makes sure that it goes off
  however the program ends, and `left_on` warns at the next start if it could not.
- `generators`, `supplies` and `oscilloscopes` hold the dialects and the drivers.
- `discovery` lists the serial ports and the USB instruments of this computer.
"""
