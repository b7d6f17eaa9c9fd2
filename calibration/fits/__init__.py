"""One file a routine (waveform, generator, table, blind), and what they share.

A known input becomes a `set_up`, which `alignment` places in time. `known` fits it, `verdict` turns
the solution into a `Fit`, and `outlook` says what that expects of other inputs.
"""
