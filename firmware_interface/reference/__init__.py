"""The project's own firmware, as C source, and the code that writes it out and builds it.

``tem_link.c`` is the board's side of the wire protocol, for any chip. ``pico/`` is the firmware for
a Raspberry Pi Pico and ``atmega328p.c`` that for an Arduino Uno, and both use it. No image is kept
here. `projects` takes a board's name, and writes a folder that builds one.
"""
