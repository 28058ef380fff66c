"""A hash of integers that every node computes alike."""

import hashlib
import struct


def hash_of(*numbers: int) -> int:
    """63 bits. A set is hashed as the XOR of its members' hashes, so it updates in place."""
    packed = struct.pack(f">{len(numbers)}Q", *numbers)
    return int.from_bytes(hashlib.blake2b(packed, digest_size=8).digest()) >> 1
