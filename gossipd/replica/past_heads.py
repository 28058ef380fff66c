"""The heads of all streams as they stood at a recent time.

Two nodes compare only what is old enough to have arrived, so updates in flight make no mismatch.
"""

from collections.abc import Collection, Mapping
from functools import lru_cache

from gossipd.wire.hashing import hash_of, hash_of_heads

SLICE_BITS = 18  # a slice of stamps is about a quarter of a second

_hash_of_head = lru_cache(maxsize=256)(hash_of)  # each recent head is in several summaries


def without(heads: Mapping[int, int], gone: Collection[int]) -> dict[int, int]:
    """A new dict, since one that is emptied in place keeps its memory."""
    return {stream: head for stream, head in heads.items() if stream not in gone}


class Timeline:
    def __init__(self, heads: Mapping[int, int], era: int = 0) -> None:
        self.era = era  # its id, which stands for the retired streams in the hash
        self.slices: dict[int, dict[int, int]] = {}  # by slice: each stream's last number in it
        self._settled: dict[int, int] = {}
        self._settled_hash = 0
        self.settle(heads)

    def settle(self, heads: Mapping[int, int]) -> None:
        self._settled_hash ^= self._hash_change(heads)
        self._settled.update(self._news(heads))

    def fold(self, before: int) -> None:
        """Forget how the heads stood before this slice."""
        self.settle(self._recent(before - 1))
        self.slices = {at: heads for at, heads in self.slices.items() if at >= before}

    def retire(self, gone: Collection[int], era: int) -> None:
        self.era = era
        self._settled_hash ^= hash_of_heads({s: h for s, h in self._settled.items() if s in gone})
        self._settled = without(self._settled, gone)
        self.slices = {at: without(heads, gone) for at, heads in self.slices.items()}

    def heads_at(self, cutoff: int) -> dict[int, int]:
        return self._settled | self._news(self._recent(cutoff))

    def heads_after(self, cutoff: int) -> dict[int, int]:
        """Of the streams that have grown since."""
        later = (self.slices[at] for at in sorted(self.slices) if at > cutoff)
        return {stream: head for heads in later for stream, head in heads.items()}

    def hash_at(self, cutoff: int) -> int:
        """Its cost follows the streams that are active, not all that there ever were."""
        return self.era ^ self._settled_hash ^ self._hash_change(self._recent(cutoff))

    def _recent(self, cutoff: int) -> dict[int, int]:
        heads: dict[int, int] = {}
        for at in sorted(self.slices):
            if at <= cutoff:
                heads.update(self.slices[at])
        return heads

    def _news(self, heads: Mapping[int, int]) -> dict[int, int]:
        return {s: head for s, head in heads.items() if head > self._settled.get(s, 0)}

    def _hash_change(self, heads: Mapping[int, int]) -> int:
        change = 0
        for stream, head in self._news(heads).items():
            change ^= _hash_of_head(stream, head)
            if stream in self._settled:
                change ^= _hash_of_head(stream, self._settled[stream])
        return change
