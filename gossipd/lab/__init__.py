"""Measures and tests whole clusters. A node never imports it.

`bench/` runs real processes, `sim/` the bare protocols, and `engine_sim/` whole engines on a
simulated network, into which `campaign/` injects faults. Read `result.py` first: it is what they
report. As instruments, these may look inside the engine, which no other layer does.
"""
