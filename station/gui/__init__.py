"""The window. It only draws and passes on what the user asks: `station.live` does the work.

In goes a `Session`. Two timers poll it, so no other thread ever touches a widget. The quick one
*draws* the newest `ScreenFrame`. The slow one *refreshes* all else: each widget's ``refresh`` reads
its desk and shows what it finds. In the other direction, a control changes the desk's `View` at
once, or hands a job to a background worker.

    Window              The menus, the toolbar, the banner and the status line.
      Page              One for each desk. It ends with its desk.
        Plots           A stack of *lanes*: the signal, the events and the error.
        SidePanel       A tab for each *task*, with that task's *panels* under it.

The modules, in reading order:

Starting
    display         Finds out whether a window can open here.
    app             Makes the application, and runs the window until it is closed.
    memory          Saves the settings, and restores them at the next start.

The frame
    window          The main window, and what each command does.
    actions         Each command's name, shortcut and tooltip, and the menus.
    chooser         The field for a board's address.
    bars            The banner, the footer under the plots, and the status line.
    dialogs         File dialogs, questions and small forms.
    help, log       The manual's window and the log's.

A page
    page            Puts the plots and the panels of one desk together.
    plots, lanes    The main plots, and what the mouse does on them.
    legend, guide   What stands above the plots, with a profile and without one.
    overview        The strip that shows the whole record.
    playback        The strip with a file's position and channels.
    side_panel      The tabs, and the panels that fold away.
    panels          The panels themselves.

Parts
    widgets         Labels, buttons, forms and lists.
    number_field    The field for a number with an SI prefix.
    chart           A small plot in a panel.
    axes            The axes, curves and shading that all plots share.
    theme, icons    The colours, the style sheet and the icons.
    watching        Counts frames and stalls, for the benchmark.

Importing this package does not import Qt, so that `display` can first find out if Qt would start.
"""
