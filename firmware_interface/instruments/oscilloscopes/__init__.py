"""Bench oscilloscopes over SCPI: setting one up, taking a record, and reading that record whole.

A VISA resource and channel numbers go in, and a `ChannelRecord` for each channel comes out. A
*record* is what one trigger captures, a *point* is one value in it, and a *code* is a point as the
ADC's integer. Nothing here knows of events; ``sources/scope`` finds those.

The modules, in reading order:

- `scpi` has `Oscilloscope`, which holds the conversation and puts the user's settings back.
- `dialects` has the commands of each family of models.
- `transfers` fetches each family's codes, and scales them to volts.
- `link` parses the replies.
"""
