"""Bench supplies and source-measure units, as voltage sources that read their own current.

`dialects` has each family's commands, and `scpi` drives one output with them.
"""
