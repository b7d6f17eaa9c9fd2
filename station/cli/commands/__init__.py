r"""The commands. Each is a module of that name with a function ``command``.

That function's docstring is the command's help, in which ``\b`` keeps the next lines from being
wrapped. Every module is imported for ``--help``, so each imports NumPy and other heavy libraries
inside its functions.
"""
