"""Benchmarks. Each subject is a module with ``measure(full, progress) -> list[Figure]``."""
