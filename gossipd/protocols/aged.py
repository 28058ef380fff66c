"""The former place of `papers/aged.py`, from which users' own protocols import."""

from gossipd.protocols.papers.aged import *  # noqa: F403
