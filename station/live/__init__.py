"""Everything that the window acquires and computes. Nothing here imports Qt.

In go a board's address or a file, and the user's settings. Out come plain, immutable results that
background threads keep fresh: the picture, its figures, the small plots and the messages. The
window in `station.gui` only polls and draws them, so a script or a test can do the same.

The picture is made in these steps:

    LiveBoard or Playback    A *source*: a running board, or a file.
      -> EventStore          Its events and its reference, which can be read at any time.
      -> Dataset             The store, with the profile and whatever else is known of it.
      -> Scene               One span of the dataset, decoded as the user's `View` asks.
      -> ScreenFrame         The scene as curves with a bounded number of points.

Terms:

- A *desk* holds one source, with all that the user has set or started for it. The *bench* holds
  what outlasts a desk, such as the generator's address. A *session* has one bench, and up to two
  desks: a board's, and a file's in front of it.
- *Board time* is seconds on the board's own clock. All times are board time, unless they are said
  to count from the middle of the screen. Multiplied by `clock_scale`, it gives true seconds.
- The *chosen* channel is the one that is triggered on, measured and typed in. Others may be shown
  beside it.
- In a scene or a view, a *source* is one of the input signals, as in the reconstruction. Each
  channel has its own, unless the profile mixes several into the channels.
- The *limit* is the limit of POCS, which is the reconstruction. An *iterate* is a step towards it.
- A *mark* is a place that deserves a look: a gap, a glitch, an overload or a note.

The modules, in reading order:

What is open
    session             Opens and closes boards and files. Start here.
    desk                One source, its commands, and the background steps that update its results.
    bench               What the desks share: the workers, the instruments' settings, the folder.
    threads             The two kinds of background thread.
    log                 Messages for the user, from any thread.
    advice              Rewords a message to name the window's controls, not the command's options.
    compiler_watch      Tells when Numba is compiling.

Sources and their events
    board               A running board, with its recording and its generator.
    stimulus            The generator's setting, which serves as a known input.
    playback            A recording or a capture that can be played.
    stores              The protocol `EventStore`, and the stores that are held in memory.
    recording_store     The store that reads a recording from the disk.
    slicing             Cuts events and waveforms by time or by channel.

The picture
    view                The settings of the picture.
    scope               Which span is on the screen: running, holding, zooming and triggering.
    dataset             A store with what is known of it.
    scene               One span: its events, its input, and its errors against that input.
    scene_decoding      The reconstruction of a scene.
    frame               Turns a scene into a `ScreenFrame`.
    curves              Thins signals and events to lines that are quick to draw.
    band_finder         Finds the bandwidth from the events, where none is given.

Figures beside the picture
    analysis            The spectrum, the intervals and the error bars.
    measurements        The mean, rms, frequency and duty, and the stored trace.
    convergence         The error against the iteration.
    census              A figure for every channel of a chip.
    drawings            The small plots, as data.

The whole record
    overview            Searches all of a source for its marks and its trends.
    marks               The marks.
    trends              Figures against minutes and hours, and whether they drift.
    recording_outline   A recording's event rate, gaps and notes, from its chunks' headers alone.

Profiles and measuring runs
    trust               How far a profile's volts can be trusted.
    typed_values        Profiles that are guessed or typed in.
    keeper              Saves each profile that is used, and brings it back the next time.
    runs                The progress and the cancelling that the next two share.
    calibrating         One calibration in the background.
    planning            One sweep, plan or datasheet in the background.

Output
    export              Saves what is on the screen, as data or as a picture.
    pictures            Draws those pictures with Matplotlib.
    demo                `station demo` where no window can open.
"""
