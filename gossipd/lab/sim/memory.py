"""Whether a run fits in this machine's memory, judged before anything is built."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from gossipd.errors import ConfigError

GIB = 1 << 30
PROCESS_BYTES = 40 << 20
NODE_BYTES = 4096
HELD_RUMOR_BYTES = 600  # what one node remembers of one rumor, whose bytes all nodes share
NEIGHBOUR_BYTES = 48
CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def trial_bytes(nodes: int, rumors: int = 1, size: int = 0, edges: int = 0) -> int:
    held = nodes * (NODE_BYTES + rumors * HELD_RUMOR_BYTES)
    return PROCESS_BYTES + held + 4 * rumors * size + 2 * edges * NEIGHBOUR_BYTES


def machine_bytes() -> int:
    """The least of the machine's memory, its container's limit and `ulimit -v`."""
    if sys.platform == "win32":
        return 8 * GIB  # a guess: the standard library cannot tell
    import resource

    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        limits.append(address_space)
    for path in CGROUP_LIMITS:
        with suppress(OSError, ValueError):  # absent, or "max"
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require(needed_bytes: int, options: str = "--nodes, --rumors or --size") -> None:
    if needed_bytes > (limit := machine_bytes()):
        raise ConfigError(
            f"this run needs about {-(-needed_bytes // GIB):,} GiB of memory and there is "
            f"{limit / GIB:.1f} GiB; lower {options}"
        )
