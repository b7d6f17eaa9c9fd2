"""Links that carry bytes between the host and a board.

An address goes in, and an object with ``open``, ``write``, ``read`` and ``close`` comes out. A
transport knows nothing of runs or events. The modules, in reading order:

- `base` has the interface `Transport`, and `BufferedTransport`, which reads on a thread.
- `serial` serves serial ports and pyserial's URLs.
- `visa` serves boards on USB-TMC and on SCPI sockets.
- `sim` serves the simulated board in this process.

Each of the last three imports a library of its own, so import only the one that is needed.
"""
