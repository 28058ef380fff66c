"""What a process has used. Each figure is None where the system does not tell it."""

import sys
import time
from pathlib import Path


def cpu_us(pid: int) -> int | None:
    """User and system time of all its threads."""
    if sys.platform != "linux":
        return None
    return time.clock_gettime_ns(~pid << 3 | 2) // 1000  # what clock_getcpuclockid(3) returns


def peak_mib(pid: int, forked_from: int | None = None) -> float | None:
    """The most memory that it has had resident, with pages that it shares counted in full.

    A forked process maps its parent's code only as it runs it. One that had started by itself
    would have loaded all of it, so the difference is added.
    """
    try:
        own = _status_kib(pid)
        unmapped = _status_kib(forked_from)["RssFile"] - own["RssFile"] if forked_from else 0
        return (own["VmHWM"] + max(0, unmapped)) / 1024
    except (OSError, KeyError):
        return None


def has_ended(pid: int) -> bool:
    """Whether it only waits for its parent to reap it. False where the system does not tell."""
    try:
        return "State:\tZ" in Path(f"/proc/{pid}/status").read_text()
    except OSError:
        return False


def _status_kib(pid: int) -> dict[str, int]:
    lines = map(str.split, Path(f"/proc/{pid}/status").read_text().splitlines())
    return {words[0].rstrip(":"): int(words[1]) for words in lines if words[-1] == "kB"}
