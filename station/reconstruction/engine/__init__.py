"""The limit of POCS, and its iterates, in time and memory that grow linearly.

`stream` cuts the time axis into jobs, and `routes` solves each job's `stretch` tile by tile: by
`banded` where the samples are dense, and by `windows` elsewhere. All write their signal in one
local `basis`. docs/engine.md gives the method.
"""
