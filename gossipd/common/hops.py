"""How far an update travelled, worked out from who sent each node its first copy."""

from collections.abc import Mapping


def hops_from(origin: int, senders: Mapping[int, int]) -> dict[int, int]:
    """The length of each node's chain of senders. `senders` is by receiver.

    A node is left out if its chain does not lead back to the origin, as when a relay died
    before it could say where its own copy came from.
    """
    receivers: dict[int, list[int]] = {}
    for receiver, sender in senders.items():
        if receiver != origin:
            receivers.setdefault(sender, []).append(receiver)
    hops, reached = {origin: 0}, [origin]
    for sender in reached:  # which grows on the way
        for receiver in receivers.get(sender, ()):
            hops[receiver] = hops[sender] + 1
            reached.append(receiver)
    return hops
