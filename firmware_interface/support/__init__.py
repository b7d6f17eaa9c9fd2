"""What every other part leans on: errors, files, progress, compiling, plots and display.

Nothing here knows what an event or a profile is. Import each name from its own module, so that a
command which needs only the errors does not wait for NumPy.
"""
