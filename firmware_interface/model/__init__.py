"""The values that all other parts exchange, and the equations of the circuits.

A board's `Events` and its `Profile` go in, and `Samples` come out: equations on the input, which
the reconstruction solves for a `Waveform`. One channel passes through these forms:

1. `Events` are timer counts (ticks), with a `Gap` wherever the board reported a loss.
2. A `ChannelCompleter` completes them: it gives each event its sign or level, which depend on all
   earlier events.
3. A `Train` holds the completed events in seconds, with the channel's `Encoder`.
4. The encoder turns each interval between events into one of the `Samples`.

An `Encoder` is the model of one circuit. Its kind is the type of circuit, such as ``asdm``. Its
keys are its parameters, such as ``threshold``. A term is a group of keys for one way in which a
real circuit departs from the textbook's. `encoders.terms` says how to add one.

The modules, in reading order:

- Values: `arrays`, `events` with `event_columns` and `tally`, `samples`, and `waveform`.
- Circuits: `encoders`, then `profile` and `profile_format`. `raw` strips a profile's corrections.
- From events to samples: `completion`, then `sampler`. `numbering` matches channels by name.
- A calibration's error: `covariance` stores it, `equations` gives each sample's derivative by each
  key, and `propagation` combines the two into volts. `even_signal` supplies the input that they
  need.
- Other input: `edges` finds events in sampled signals, and `coercion` takes arrays and tables.
- Text that people type or read: `units`, `keys`, `address` and `order`.

The names in ``__init__.pyi`` are imported on first use, so that importing this package does not
wait for NumPy.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
