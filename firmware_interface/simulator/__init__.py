"""A simulated bench: input, circuit, timer and link, with faults on request.

A profile, an input and `SimulatorSettings` go in, and the bytes of the wire protocol come out.
The circuits integrate their own differential equations. Nothing here calls the encoders'
event-to-sample formulas, so that a wrong sign cannot cancel itself.

The modules, in reading order:

- The set-up. `bench` has the `SimulatedBench`, which holds all that a user can change. `address`
  makes one from a ``sim://`` address, with the help of `settings`, `presets` and `array`.
- The input. `inputs` reads a description such as ``sine:1k``, and `signals` evaluates it.
- The circuit. `cells` cuts time into short steps, called cells, and makes the input a polynomial in
  each. `kernels` solves the textbook's circuits cell by cell, and `bent` those with further terms.
  `circuit` picks between them, and keeps one channel's state.
- The board. `timestamper` runs all circuits, and stamps their events and the reference, which
  `adc` may spoil. `device` sends those as frames, and adds the faults.
- The servers, for other programs. `server` offers the board, and `generator_server` and
  `oscilloscope_server` the instruments. `scpi` interprets their SCPI commands.
"""
