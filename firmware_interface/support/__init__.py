"""The plumbing that every other part uses. Nothing here knows what an event or a profile is.

The modules, in reading order:

- `errors` has the errors and warnings that users see.
- `storage` reads settings, and writes a file whole or not at all. `replacing` decides which
  existing files may be replaced. `writing` has the file formats.
- `progress` is how a long job reports its progress, and `bars` draws it.
- `display` and `plots` show results as text, in a notebook and on Matplotlib's axes.
- `compiling` compiles inner loops with Numba, and `caching` has a cached property for threads.

Import each name from its own module, so that a command which needs only the errors does not wait
for NumPy.
"""
