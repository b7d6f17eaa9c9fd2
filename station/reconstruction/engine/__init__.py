"""The limit of POCS, and its iterates, in time and memory that grow linearly.

A `stretch` of samples goes in. Its `limit` is one `banded` system in the local `basis`, with a
`prior` in the `zones` that lack samples. The residual shows the `noise`, whose `draws` give the
`error_bar`. docs/engine.md gives the method.
"""
