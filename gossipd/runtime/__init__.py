"""Runs the engine on asyncio, with real sockets, a real store and a real clock.

Read `driver.py` first: it passes events to the engine and carries out what comes back.
`lifecycle.py` starts and stops a node, and is what the layers above talk to.
"""
