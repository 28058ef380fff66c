"""How long `planned`'s acks take, in rounds, and so how long to wait for one."""

import math

from gossipd.common.limits import MIB

# Extra patience with a batch that goes by TCP, which loses nothing. The larger it is, the likelier
# that a late ack means a busy peer, whom a resend would make busier.
BUSY_PEER_BYTES_PER_MS = 16
MOST_BUSY_MS = 3000
SLOWEST_LINK_BYTES_PER_MS = 4 * MIB / 1000


class AckTimes:
    """Smoothed as TCP does, so that a slow link or a busy peer causes no storm of resends."""

    def __init__(self, round_ms: float) -> None:
        self._round_ms = round_ms
        self._mean = 0.0
        self._spread = 0.0
        self._quickest: dict[int, int] = {}

    def note(self, peer: int, rounds: int) -> None:
        self._quickest[peer] = min(rounds, self._quickest.get(peer, rounds))
        sample = min(rounds, MOST_BUSY_MS / self._round_ms)  # more is a pause, not a link
        self._spread += (abs(sample - self._mean) - self._spread) / 8
        self._mean += (sample - self._mean) / 8

    def quickest(self, peer: int) -> float:
        """What the link itself takes, since no queue can shorten it. An untried one may be slow."""
        return self._quickest.get(peer, math.inf)

    def longest(self, frame_bytes: int) -> int:
        """For a frame of this size, or for a datagram if it is 0."""
        busy_ms = min(frame_bytes / BUSY_PEER_BYTES_PER_MS, MOST_BUSY_MS)
        frame_ms = busy_ms + frame_bytes / SLOWEST_LINK_BYTES_PER_MS
        return round(self._mean + 4 * self._spread + frame_ms / self._round_ms)
