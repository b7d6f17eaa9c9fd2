"""The numerical experiments of Thao, Rzepka and Miśkowicz, run by the station's own solvers.

These modules give the numbers, and `station.reports.paper` writes them as pictures and tables.
"""
