"""The fault campaign: for each seed, inject faults into whole engines, heal, and then check.

Read `episode.py` first: it is one seed.
"""
