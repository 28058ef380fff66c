"""What this node found at each address where it knocked, and what a user should do about it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from gossipd.common.problems import Problem
from gossipd.membership.members import Members
from gossipd.wire.addresses import Address, format_address
from gossipd.wire.messages import Record
from gossipd.wire.sends import Outcome

MOST_ADDRESSES = 256
GRACE_S = 2.0  # nodes that start together come up in any order
STALLED_S = 1.5  # a handshake that has not moved for this long will not finish
STEPS = (Outcome.CONNECTED, Outcome.ACCEPTED, Outcome.INVITED)  # of a handshake, in order
NOBODY_THERE = (Outcome.REFUSED, Outcome.UNREACHABLE, Outcome.SELF)


@dataclass(slots=True)
class Finding:
    report_after: float
    outcome: Outcome | None = None
    step: Outcome | None = None  # how far the handshake under way has come
    stalls_at: float = 0.0
    host: Record | None = None


class Findings:
    def __init__(self, members: Members, cluster: str) -> None:
        self._members = members
        self._cluster = cluster
        self._at: dict[Address, Finding] = {}

    def __bool__(self) -> bool:
        return bool(self._at)

    def expect(self, address: Address, now: float) -> None:
        self._at.setdefault(address, Finding(now + GRACE_S))
        if len(self._at) > MOST_ADDRESSES:
            del self._at[next(iter(self._at))]

    def clear(self, address: Address) -> None:
        self._at.pop(address, None)

    def has_stranger_at(self, address: Address) -> bool:
        return address in self._at and self._at[address].outcome is Outcome.STRANGER

    def note(
        self, address: Address, outcome: Outcome, now: float, host: Record | None = None
    ) -> None:
        if not (finding := self._at.get(address)):
            return
        finding.host = host or finding.host
        if outcome is Outcome.CLOSED:
            finding.step = None  # the next knock will tell more
        elif outcome not in STEPS:
            finding.outcome, finding.step = outcome, None
        elif finding.outcome in (Outcome.STRANGER, Outcome.SELF) and host is None:
            return  # word of the connection may come after the answer itself
        elif finding.step is None or STEPS.index(outcome) > STEPS.index(finding.step):
            finding.step, finding.stalls_at = outcome, now + STALLED_S

    def problems(
        self, seeds: Sequence[Address], lost: Mapping[Address, Record], now: float
    ) -> Iterator[Problem]:
        """Of the seeds that are not reached, and of the members that are looked for."""
        alone, missing = not self._members.live, []
        for address, finding in list(self._at.items()):
            outcome = finding.step if finding.step and now >= finding.stalls_at else finding.outcome
            if address not in seeds and address not in lost:
                del self._at[address]
            elif outcome is None or now < finding.report_after:
                continue
            elif outcome is Outcome.STRANGER:
                yield _stranger(address, finding.host, None if address in seeds else lost[address])
            elif address in seeds:
                # Once this node has joined, a seed that is merely down is no obstacle.
                if alone or outcome not in (*NOBODY_THERE, Outcome.CONNECTED):
                    yield self._obstacle(address, outcome, finding.host)
            elif alone and lost[address].live:
                if outcome in NOBODY_THERE:
                    missing.append(lost[address])
                else:
                    yield self._obstacle(address, outcome, finding.host)
        if missing and not seeds:
            yield _cluster_not_found(missing)

    def _obstacle(self, address: Address, outcome: Outcome, host: Record | None) -> Problem:
        there, here = format_address(address), format_address(self._members.me.address)
        match outcome:
            case Outcome.REFUSED:
                message = (
                    f"nothing listens at {there}: the connection is refused. Start the node there, "
                    "or correct --join. If that node runs, give it a --bind address that other "
                    "machines can reach (the default is loopback), and open the port in its "
                    "firewall"
                )
                return Problem("join_refused", message, there)
            case Outcome.UNREACHABLE:
                message = (
                    f"{there} cannot be reached: there is no route, or the packets are dropped. "
                    "Check the address, that the machine is up, and that every firewall on the way "
                    f"passes port {address[1]} for TCP and UDP"
                )
                return Problem("join_unreachable", message, there)
            case Outcome.SELF:
                message = f"{there} is this node itself. Give --join the address of another node"
                return Problem("join_is_self", message, there)
            case Outcome.HTTP:
                message = (
                    f"{there} speaks HTTP, so it is probably a node's API port. Give --join that "
                    "node's gossip port, which is the one in its --bind (7950 by default)"
                )
                return Problem("join_api_port", message, there)
            case Outcome.FOREIGN | Outcome.CONNECTED:
                message = (
                    f"something accepts connections at {there}, but does not answer as gossipd "
                    "does. Check the port in --join, and that the node there is not frozen"
                )
                return Problem("join_not_gossipd", message, there)
            case Outcome.OTHER_CLUSTER:
                message = (
                    f"the node at {there} has another cluster name than this node's, which is "
                    f"{self._cluster!r}. Give both the same --cluster, or correct --join"
                )
                return Problem("wrong_cluster_name", message, there)
            case Outcome.KEY_REJECTED:
                message = (
                    f"the node at {there} has another cluster key, so it or this node has the "
                    "wrong key. Compare the --key-file of all machines, and replace the one that "
                    "differs. If they are equal, that address may be a proxy with no node behind it"
                )
                return Problem("wrong_key", message, there)
            case Outcome.KEY_NEEDED:
                message = (
                    f"the node at {there} rejects this node, which has no cluster key. Copy its "
                    "key file to this machine, and pass --key-file. If it has no key either, that "
                    "address may be a proxy with no node behind it"
                )
                return Problem("key_needed", message, there)
            case Outcome.KEY_UNWANTED:
                message = (
                    f"this node has a cluster key, but the node at {there} runs without one. Start "
                    "that node with the same --key-file"
                )
                return Problem("key_missing_there", message, there)
            case Outcome.INVITED if host:
                message = (
                    f"{host.name}, at {there}, tells others to reach it at "
                    f"{format_address(host.address)}, and this node cannot. Start it with an "
                    "--advertise address that other machines can reach"
                )
                return Problem("seed_advertises_unreachable", message, there)
        message = (
            f"the node at {there} hears this node, but cannot reach it back at {here}. Give this "
            "node a --bind or --advertise address that the other can reach, and open that port in "
            "this machine's firewall for TCP and UDP"
        )
        return Problem("advertised_unreachable", message, there)


def _stranger(address: Address, host: Record | None, former: Record | None) -> Problem:
    there = format_address(address)
    cure = f"run `gossipd forget {former.name}`" if former else "correct --join or its DNS record"
    message = (
        f"{host.name if host else 'a node'} at {there} is a stranger: it belongs to another "
        f"cluster than the one that answered there before, so the two stay apart. To stop looking "
        f"there, {cure}. To merge the two clusters and their data, start that node with a --join "
        "that leads to this one"
    )
    return Problem("stranger", message, there)


def _cluster_not_found(missing: Sequence[Record]) -> Problem:
    some = ", ".join(f"{each.name} at {format_address(each.address)}" for each in missing[:3])
    message = (
        f"this node is alone: the members that it knew before it restarted do not answer ({some}). "
        "Start them, or give this node a --join. If they are gone for good, run `gossipd forget` "
        "for each"
    )
    return Problem("cluster_not_found", message)
