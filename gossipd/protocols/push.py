"""The former place of `papers/push.py`, from which users' own protocols import."""

from gossipd.protocols.papers.push import Push

__all__ = ["Push"]
