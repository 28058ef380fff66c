"""A node of another cluster, which takes the address of a member that is down."""

from dataclasses import replace

from gossipd.lab.campaign.history import demand
from gossipd.lab.engine_sim.cluster import World
from gossipd.lab.engine_sim.host import Host
from gossipd.membership import saved
from gossipd.wire.addresses import Address
from gossipd.wire.update import Kind


def would_be_trusted(address: Address, members: list[Host]) -> bool:
    """Whether it is some member's untried `--join`, which asks for whoever is there."""
    return any(address in host.seeds and not _has_tried(host, address) for host in members)


def _has_tried(host: Host, address: Address) -> bool:
    answers = saved.unpack(host.database.get("identity", b"")).answers
    # Without a data directory, a restart forgets that.
    return not host.in_memory and any(answer.address == address for answer in answers)


class Stranger:
    def __init__(self, world: World, displaced: Host) -> None:
        self.displaced = displaced
        setup, elsewhere = replace(world.setup, sync_s=0), world.new_address()
        host = Host("stranger", elsewhere, setup, world.schedule, world.network, world.random)
        self._host = host
        # It brings data from an earlier life, so it is no seed that has lost its disk.
        host.start()
        host.write(Kind.PUT, b"key 0", b"a stranger's value")
        host.act()
        host.kill()
        host.address = displaced.address
        host.start()

    def go(self) -> None:
        host = self._host
        has_had_company = host.engine.members.live or host.engine.members.departed
        host.kill()
        host.database.close()
        demand(not has_had_company, "a stranger was taken for a member")
