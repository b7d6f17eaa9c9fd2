"""The command line. It is thin: all that it does is there for scripts too."""
