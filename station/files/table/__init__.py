"""Tables: one reader for text in columns, and one account of what columns mean.

`text` decodes, `layout` finds the header and the delimiter, `reader` gives a `model.Table`, and
`channels` turns a table, from text or from arrays, into events and waveforms.
"""
