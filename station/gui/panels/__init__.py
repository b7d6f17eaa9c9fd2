"""The panels beside the plots. Each is made with the `Desk` that it shows.

A panel keeps no state of the bench. Its ``refresh`` reads the desk a few times a second while the
panel is open, and its controls call the desk. To add one, write its class here, make it in
`station.gui.page`, and list it under a task in `station.gui.side_panel`.

    view            View: the signal model, the time base and the trigger.
    channels        Channels: a map or a table of a chip's channels.
    measure         Measure: the mean, the rms, the frequency and the duty.
    recording       Record: the folder and the notes.
    generator       Generator: its output. Also the input range that other panels use.
    simulator       Simulator: the simulated board's input, true values and faults.
    calibration     Calibrate: the routine and its result. Intervals: their histogram.
    values          Values: the profile's keys, to read and to type in.
    history         History: the profiles that are kept.
    spectrum        Spectrum, with the figures of a tone.
    trends          Trends: a figure against minutes and hours.
    plan            Sweep: a sweep, or a plan from a file.
    datasheet       Datasheet and Supply.
    iterations      Iterations: the paper's method, step by step.
"""
