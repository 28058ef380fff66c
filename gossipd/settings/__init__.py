"""A node's settings, and the parsers for what users write in them.

Read `model.py` first: it lists the settings, and checks them. `sources.py` reads them from flags,
variables and a TOML file.
"""
