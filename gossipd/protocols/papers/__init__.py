"""The protocols of the rumor-spreading papers, each kept to its paper's rule: one call a round.

Read `push.py` first, which is the shortest, and then `aged.py`, which most of them build on.
"""
