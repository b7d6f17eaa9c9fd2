"""The four estimators, `waveform`, `generator`, `table` and `blind`, and what they share.

The first two know the input, and take the same path:

1. `kinds` gives the circuits to start from: the nominal one, or each that the events look like.
2. The estimator makes a `SetUp` (`set_up`): the measurements, and what is unknown about them. For
   a waveform, `record` chooses the intervals and their stretches of input.
3. `alignment` finds the input's sign and its place in time, and gives an `Alignment`.
4. `known_input` fits the circuit and chooses its terms, and gives a `FittedCircuit` (`circuit`).
5. `conclusion` turns that into a `Fit`. The uncertainties and the covariance come from
   `error_bars`, the SNR to expect from `forecast`, and the words from `notes`.

`bandwidth` chooses a band where none is given, and `options` checks what the estimators share.
`mixing` repeats this path to fit the gains of several sources. `shared` holds what the channels
of one chip are all fitted with. `table` and `blind` call the least-squares routine themselves, the
latter with the errors of `bandlimit`.
"""
