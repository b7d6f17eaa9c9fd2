"""The mathematics of calibration. Nothing here names a kind: it reads an encoder's keys.

If the input is known, each sample gives one equation in the circuit's keys. A fit moves the keys
until the equations' errors are as small as their noise allows.

- A *row* is one such equation, and its *error* is by how many volt-seconds it is missed.
- Errors are *whitened* when they have been mixed and scaled so that their noise is independent
  and of unit variance. The sum of their squares is then χ².
- An *unknown* is a number that a fit may move: a key, or a number of the set-up such as the
  clock's error. Each has a normal prior. It is *free* if this fit does move it.
- The *evidence* for a choice of free unknowns is the probability of the data under that choice.
  Unlike χ², it counts against an unknown that was not needed.

In reading order:

- `parameters`: keys as plain numbers, and the priors of the textbook's keys.
- `least_squares`: the one routine that every fit uses, and the one source of a covariance.
- `intervals` and `stimuli`: the events and the known input, which are an equation's two sides.
- `problem`: the equations of several measurements, with their derivatives.
- `noise`: the covariance of the errors, by which they are whitened.
- `terms`: the terms that a circuit may have, and their priors.
- `search`: the choice of the terms that the data support.
- `leftover`: what a fit leaves within the band, and how much of that is not noise.
- `reference`, `filling`, `spectrum` and `hum`: the cleaning of a recorded input.
"""
