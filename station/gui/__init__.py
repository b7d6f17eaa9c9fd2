"""The window. It only draws and passes on what the user asks: `station.live` does the work.

Importing this package does not import Qt, so that `display` can first find out if Qt would start.
"""
