"""Writing: whole or not at all, at full precision, and a block at a time."""
