"""Tables: reading text in columns, and deciding what the columns of any table mean.

The first half turns a `reader.TextFile` into a `columns.Table`:

- `text` decodes the file, and finds its delimiter and decimal mark (a `TextStyle`).
- `layout` finds the headings and the first row of data (a `Layout`), and `fragments` a line that
  was cut short. `settings` reads what the header states, such as a sample rate.
- `reader` parses the rows, and `unit_cells` drops columns that only repeat a unit.
- `trains` reads the files that have a train of events in each row instead.

The second half turns a table, from text or from arrays, into the channels of a `Contents`. It
starts at `channels.add_table`:

- `addresses` finds the columns that say where each event came from, and `logs` the columns that
  only repeat what the times say: a count, or the interval since the last event.
- `time_column` picks the column of times, and `times` makes a `TimeAxis` of it. `rounding` says how
  finely the times are stated.
- `events` adds lists of events, and `signals` adds pins and traces.

One rule holds throughout: what a file states is used as stated, and a file that would need a guess
is refused with a remedy. What is particular to one maker's files is in `formats.makers`.
"""
