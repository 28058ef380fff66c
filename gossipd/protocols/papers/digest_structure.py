"""The digest of Fraigniaud and Giakkoupis: a set of b-bit rumors in about lg b bits each.

A digest has one component for each size and epoch. With the rumors r₁ < … < rκ, a component holds
(1) for each k < κ, the leftmost bit at which rₖ and rₖ₊₁ differ, and (2) every ℓ-th rumor whole.

On the wire, the first blob is a string of bits, padded with zeros. For each component, in order:

    γ(size - previous size + 1)     in bytes; γ is Elias's gamma code
    γ(epochs ago + 1)               left out for very small rumors
    γ(κ)
    κ - 1 positions                 ⌈lg b⌉ bits each
    1 bit, if κ ≥ ℓ                 0 if part 2 was left out, for want of room in the frame

The second blob is all of part 2, end to end. Bits are handled as text, which Python slices fastest.
"""

from bisect import bisect_left
from collections import Counter
from collections.abc import Collection, Container, Mapping, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from gossipd.common.limits import MAX_DATA_BYTES, MIB
from gossipd.errors import MalformedError
from gossipd.protocols.base import Rumor

MOST_RUMORS = 1 << 15  # in one digest; a component left out is only pulled again
MOST_LIST_BYTES = 12 * MOST_RUMORS  # a component of one rumor takes under 12 bytes
MOST_SAMPLE_BYTES = MAX_DATA_BYTES + MIB
MOST_GAMMA_ZEROS = 31

Key = tuple[int, int]
"""A size in bytes, and how many epochs ago the rumors were born."""


class Component(NamedTuple):
    rumors: int  # κ
    positions: str  # part 1, as bits
    samples: Sequence[Rumor]  # part 2


def position_bits(size: int) -> int:
    return (8 * size - 1).bit_length()


def first_difference(one: Rumor, other: Rumor) -> int:
    """The leftmost bit, from 0, at which two distinct rumors of one size differ."""
    start, end = 0, 32
    while one[start:end] == other[start:end]:  # in pieces, so the cost follows the answer
        start, end = end, min(2 * end, end + 4096)
    end = min(end, len(one))
    difference = int.from_bytes(one[start:end]) ^ int.from_bytes(other[start:end])
    return 8 * end - difference.bit_length()


def describe(rumors: Collection[Rumor], stride: int) -> Component:
    """The component for distinct `rumors` of one size. `stride` is the paper's ℓ."""
    ranked = sorted(rumors)
    form = f"0{position_bits(len(ranked[0]))}b"
    positions = [format(first_difference(one, other), form) for one, other in pairwise(ranked)]
    return Component(len(ranked), "".join(positions), ranked[stride - 1 :: stride])


class BlindTrie:
    """The paper's `ind`, in time that follows the trie's depth rather than κ.

    The paper strikes out candidates from the left, one a step. What survives is the leaf reached by
    branching on the leftmost position first, in the Cartesian tree of the positions.
    """

    def __init__(self, component: Component, size: int) -> None:
        bits, width = component.positions, position_bits(size)
        self.positions = [int(bits[at : at + width], 2) for at in range(0, len(bits), width)]
        if max(self.positions, default=0) >= 8 * size:
            raise MalformedError
        # A child is a fork, numbered from 0, or the leaf k, written -k.
        self.children = [[-fork - 1, -fork - 2] for fork in range(len(self.positions))]
        spine: list[int] = []
        for fork, position in enumerate(self.positions):
            while spine and self.positions[spine[-1]] > position:
                self.children[fork][0] = spine.pop()
            if spine:
                self.children[spine[-1]][1] = fork
            spine.append(fork)
        self.root = spine[0] if spine else -1

    def ind(self, rumor: Rumor) -> int:
        """The only k, from 1, for which `rumor` may be rₖ."""
        at = self.root
        while at >= 0:
            position = self.positions[at]
            at = self.children[at][rumor[position >> 3] >> (~position & 7) & 1]
        return -at


def sample_range(rumor: Rumor, component: Component, stride: int) -> range:
    """The paper's `range`: the indices that part 2 leaves open for `rumor`."""
    below = bisect_left(component.samples, rumor)
    last = (below + 1) * stride if below < len(component.samples) else component.rumors
    return range(below * stride + 1, last + 1)


def to_pull(rumors: Collection[Rumor], component: Component, stride: int) -> list[Rumor]:
    """Those of the callee's `rumors` that go to a caller who sent `component`."""
    trie = BlindTrie(component, len(next(iter(rumors))))
    indices = [trie.ind(rumor) for rumor in rumors]
    claims = Counter(indices)
    return [
        rumor
        for rumor, index in zip(rumors, indices, strict=True)
        if claims[index] > 1 or index not in sample_range(rumor, component, stride)
    ]


def pack_bits(bits: str) -> bytes:
    length = -(-len(bits) // 8)
    return int(bits.ljust(8 * length, "0") or "0", 2).to_bytes(length)


def unpack_bits(blob: bytes) -> str:
    return format(int.from_bytes(blob), f"0{8 * len(blob)}b") if blob else ""


def pack(components: Mapping[Key, Component], stride: int, small_size: int) -> list[bytes]:
    """A digest's blobs. Rumors of under `small_size` bytes are the very small ones."""
    bits: list[str] = []
    samples: list[Rumor] = []
    previous, rumors, room = 0, 0, MOST_SAMPLE_BYTES
    for (size, epochs_ago), component in sorted(components.items()):
        rumors += component.rumors
        if rumors > MOST_RUMORS:
            break
        epoch = "" if size < small_size else _gamma(epochs_ago + 1)
        bits += _gamma(size - previous + 1), epoch, _gamma(component.rumors), component.positions
        previous = size
        if component.rumors >= stride:
            fits = size * len(component.samples) <= room
            bits.append("1" if fits else "0")
            if fits:
                samples += component.samples
                room -= size * len(component.samples)
    return [blob for blob in (pack_bits("".join(bits)), b"".join(samples)) if blob]


def unpack(
    blobs: Sequence[bytes], stride: int, small_size: int, wanted: Container[Key]
) -> dict[Key, Component]:
    """The components of a digest that are `wanted`. Nothing is allocated on a count's word."""
    lists, sampled = (*blobs, b"", b"")[:2]
    if len(blobs) > 2 or len(lists) > MOST_LIST_BYTES:
        raise MalformedError
    bits = unpack_bits(lists)
    components = {}
    at = taken = size = total = 0
    last_one = bits.rfind("1")
    while at <= last_one:
        growth, at = _read_gamma(bits, at)
        size += growth - 1
        epoch, at = (1, at) if size < small_size else _read_gamma(bits, at)
        rumors, positions_at = _read_gamma(bits, at)
        at = positions_end = positions_at + (rumors - 1) * position_bits(size)
        samples_at = taken
        if rumors >= stride:
            taken += size * (rumors // stride) * bits.startswith("1", at)
            at += 1
        total += rumors
        if not size or total > MOST_RUMORS or at > len(bits) or taken > len(sampled):
            raise MalformedError
        if (key := (size, epoch - 1)) in wanted:
            samples = [sampled[start : start + size] for start in range(samples_at, taken, size)]
            components[key] = Component(rumors, bits[positions_at:positions_end], samples)
    if len(bits) - at >= 8 or taken != len(sampled):
        raise MalformedError
    return components


@lru_cache(maxsize=1024)
def _gamma(number: int) -> str:
    return bin(number)[2:].zfill(2 * number.bit_length() - 1)


def _read_gamma(bits: str, at: int) -> tuple[int, int]:
    """The number at `at`, and where the next field starts."""
    first_one = bits.find("1", at, at + MOST_GAMMA_ZEROS + 1)
    end = 2 * first_one - at + 1
    if first_one < 0 or end > len(bits):
        raise MalformedError
    return int(bits[first_one:end], 2), end
