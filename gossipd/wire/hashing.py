"""A hash of integers that every node computes alike."""

import hashlib
import struct
from collections.abc import Mapping
from functools import reduce
from itertools import starmap
from operator import xor


def hash_of(*numbers: int) -> int:
    """63 bits. A set is hashed as the XOR of its members' hashes, so it updates in place."""
    packed = struct.pack(f">{len(numbers)}Q", *numbers)
    return int.from_bytes(hashlib.blake2b(packed, digest_size=8).digest()) >> 1


def hash_of_heads(heads: Mapping[int, int]) -> int:
    return reduce(xor, starmap(hash_of, heads.items()), 0)
