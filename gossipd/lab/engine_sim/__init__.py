"""Whole engines, each with a real SQLite store, on a seeded network and a simulated clock.

Read `cluster.py` first, and then `host.py`, which drives an engine as `runtime/driver.py` does.
"""
