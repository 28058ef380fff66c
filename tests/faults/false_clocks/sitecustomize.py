"""Shifts the clocks of one Python process by the two numbers in the file that $CLOCKS names."""

import mmap
import os
import struct
import time

with open(os.environ["CLOCKS"], "rb") as file:
    shifts = mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ)


def shift(name, offset):
    seconds, nanoseconds = getattr(time, name), getattr(time, f"{name}_ns")

    def by():
        return struct.unpack_from("d", shifts, offset)[0]

    setattr(time, name, lambda: seconds() + by())
    setattr(time, f"{name}_ns", lambda: nanoseconds() + int(by() * 1e9))


shift("time", 0)
shift("monotonic", 8)
