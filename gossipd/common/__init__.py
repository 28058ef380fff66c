"""Small things that every layer uses: limits, logging, problems, and checks of arguments.

Read `problems.py` and `watchdog.py` first. They are how a part says that something is wrong.
"""
