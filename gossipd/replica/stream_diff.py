"""Finds the streams on which two nodes differ, at a cost that follows the difference.

Stream ids are random, so their last hex digits make a balanced tree. The two sides take turns
to descend the branches whose hashes differ, and list a branch once it is small.
"""

from collections.abc import Mapping

from gossipd.errors import MalformedError
from gossipd.wire.hashing import hash_of
from gossipd.wire.messages import Head, Narrow

FAN_OUT = 16
LEAF_STREAMS = 6
MOST_DIGITS = 15
MOST_BRANCHES = 256  # in one message; the next comparison finds the rest


class Turn:
    """This node's reply, worked out from its own heads."""

    def __init__(self, heads: Mapping[int, int]) -> None:
        self._heads = heads
        self._branches: dict[int, dict[int, list[Head]]] = {}
        self._splits: list[tuple[int, int, tuple[int, ...]]] = []
        self._leaves: list[tuple[int, int, tuple[Head, ...]]] = []
        self._ahead: list[Head] = []

    def describe(self, digits: int, branch: int) -> None:
        heads = self._branch(digits, branch)
        if len(self._splits) + len(self._leaves) >= MOST_BRANCHES:
            return
        if len(heads) <= LEAF_STREAMS or digits == MOST_DIGITS:
            self._leaves.append((digits, branch, tuple(heads)))
        else:
            hashes = (self._hash(digits + 1, child) for child in _children(digits, branch))
            self._splits.append((digits, branch, tuple(hashes)))

    def answer(self, theirs: Narrow) -> None:
        if len(theirs.splits) + len(theirs.leaves) > MOST_BRANCHES:
            raise MalformedError
        for digits, branch, hashes in theirs.splits:
            if digits >= MOST_DIGITS or len(hashes) != FAN_OUT or branch >= FAN_OUT**digits:
                raise MalformedError
            for child, their_hash in zip(_children(digits, branch), hashes, strict=True):
                if self._hash(digits + 1, child) != their_hash:
                    self.describe(digits + 1, child)
        for digits, branch, heads in theirs.leaves:
            if digits > MOST_DIGITS:
                raise MalformedError
            held = dict(heads)
            self._ahead += [h for h in self._branch(digits, branch) if h[1] > held.get(h[0], 0)]

    def message(self, sender: int, cutoff: int, era: int = 0) -> Narrow | None:
        if not (self._splits or self._leaves or self._ahead):
            return None
        splits, leaves = tuple(self._splits), tuple(self._leaves)
        return Narrow(sender, cutoff, splits, leaves, tuple(self._ahead), era)

    def _branch(self, digits: int, branch: int) -> list[Head]:
        if digits not in self._branches:
            level = self._branches[digits] = {}
            for head in self._heads.items():
                level.setdefault(head[0] % FAN_OUT**digits, []).append(head)
        return self._branches[digits].get(branch, [])

    def _hash(self, digits: int, branch: int) -> int:
        combined = 0
        for head in self._branch(digits, branch):
            combined ^= hash_of(*head)
        return combined


def _children(digits: int, branch: int) -> range:
    return range(branch, FAN_OUT ** (digits + 1), FAN_OUT**digits)
