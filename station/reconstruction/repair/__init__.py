"""Finds the events that a board missed or added, and sets right what can be set right.

Events go in. The same events come out with their signs and levels settled, and then a `Limit` of
the mended samples, with a `Glitch` for each fault. A recording is never changed.

Every repair is a hypothesis. It stands only if the samples around it then fit to within their
noise. Otherwise they are kept as they came, and the error bar rises there.

Terms, besides those of `engine`:

- A *fault* is an event that was missed, or a stray one, which the board did not report.
- A *charge* is what the integrator takes in from one event to the next. So a fault makes a sample
  wrong by a whole number of charges, which is what tells it from a real pulse.
- A sample's *misfit* is the weighted square of its residual. A *cell* is 3/4 of a Nyquist period.
- The *idle interval* is the time between two events when the input is zero.
- A sample is *left out* by marking its closing event as ``doubted`` in the `Train`. The time that
  is then without samples is a *hole*.

A fault has two effects, and each has its own stage.

**1. It may turn the sign, or shift the level, of all later events.** So `completion` reads a record
in order, before it is cut into jobs, and has one of these check the count:

- `parity`, for an ASDM's edges that have no polarity. `roughness` shows it where to look, and it
  tries each `edge_hypothesis` there. `spacing` takes its place for an input faster than the edges.
- `slips`, for level crossings. `jumps` tests each window that it suspects.
- `delta`, for a delta modulator, whose level is a sum of more than a count.

The first two judge a few neighbouring events by `smoothness`, and need only the bandwidth.

**2. It spoils the samples next to it.** Each job mends these in `mending`. Read that module first:
it follows one missed event from the residual to its repair. `bounce` removes the edges of a
chattering comparator. `outliers` finds the wrong samples, by a `local_fit` and its `culprits`, and
`overload` those beyond the board's range. `left_out` decides on each hole, for which `recount`
finds the events that the signal calls for. `splicing` undoes a repair that has failed.

`thresholds` has the numbers that several of these share, each with its reason. `glitches` has the
type in which faults are reported, and `inverse` inverts small matrices.
"""
