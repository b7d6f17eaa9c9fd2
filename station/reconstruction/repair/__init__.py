"""Finds the events that a board missed or added, and sets right what can be set right.

Every repair is a hypothesis. It stands only if the samples around it then fit to within their
noise. Otherwise they are kept as they came, and the error bar rises there.

A fault is repaired in two steps, because it has two effects:

1. It may turn the sign, or shift the level, of all later events. So `completion` reads a record in
   order, before it is cut into jobs, and asks `parity` and `slips` where the count went wrong.
   They judge a few neighbouring events by `smoothness`, and need no profile but the bandwidth.
   For an input that is faster than the events, `spacing` takes the place of `parity`.
   `roughness` shows the first where to look, and `jumps` tests the second's windows.
2. It spoils the samples next to it. Each job mends these in `mending`. `bounce` and `outliers` say
   which are suspect, the latter by a `local_fit` and its `culprits`. `overload` says which were
   beyond the board's range. `left_out` decides on each run of those, for which `recount` finds the
   events that the signal calls for.

`thresholds` has every number that steers these decisions, each with its reason.

A delta modulator's level is a sum too, but of more than a count. `following` forms it in place of
`slips`, from the `judgement` of each spike by its `neighbours`, and from its `silences`.
"""
