"""Bench oscilloscopes over SCPI: set one up, have it take a record, and read that whole.

`Oscilloscope` holds the conversation, and gives a `ChannelRecord` for each channel. What a family
of models is told is one entry in ``dialects.py``, and how its samples are fetched and scaled is a
function in ``transfers.py``. Nothing here knows of events: that is ``sources/scope``.
"""
