"""The round-level simulator: the real protocols and codec, in lockstep on a seeded network.

Read `trial.py` first: it spreads one rumor.
"""
