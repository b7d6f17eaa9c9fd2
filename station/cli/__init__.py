"""The ``station`` command. It is thin: all that it does is there for scripts too.

The words of a command line go in. Results come out on standard output, messages and progress on
standard error, and the exit status says whether the command worked. In reading order:

- `app` is the entry point, and `dispatch` finds the command, runs it and reports any error.
- `commands` has one module for each command.
- `options` declares the options that several commands share, and `file_options` those for reading
  a capture.
- `console` prints messages and progress, and `summaries` what several commands say of a result.
- `profile_output` decides whether a profile may replace a file.
"""
