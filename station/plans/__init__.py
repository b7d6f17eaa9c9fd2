"""Sweeps on a bench, from a plan to a table and a report. docs/plans.md has the keys."""

from station.plans.results import Results, Row
from station.plans.runner import run_plan

__all__ = ["Results", "Row", "run_plan"]
