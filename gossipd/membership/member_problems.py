"""What is wrong with members, as the table shows it. Every node sees the same."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import islice

from gossipd.common.problems import Problem
from gossipd.membership.members import Members
from gossipd.membership.wall_clocks import lead_s
from gossipd.wire.addresses import format_address
from gossipd.wire.messages import Record, State

MOST_DEAD_LISTED = 32


def member_problems(members: Members) -> list[Problem]:
    return [*islice(_dead(members), MOST_DEAD_LISTED), *_duplicates(members), *_clocks(members)]


def _dead(members: Members) -> Iterator[Problem]:
    """A member whose name or address has been taken over was replaced, and is not missed."""
    names = {member.name for member in members.everyone_live()}
    addresses = {member.address for member in members.everyone_live()}
    for member in reversed(members.departed.values()):
        is_replaced = member.name in names or member.address in addresses
        names.add(member.name)
        addresses.add(member.address)
        if member.state == State.DEAD and not is_replaced:
            message = (
                f"{member.name} at {format_address(member.address)} has died, or cannot be "
                f"reached. Start it again, or run `gossipd forget {member.name}` if it is gone "
                "for good"
            )
            yield Problem("member_dead", message, member.name)


def _duplicates(members: Members) -> Iterator[Problem]:
    by_name: dict[str, list[Record]] = defaultdict(list)
    for member in members.everyone_live():
        if member.state == State.ALIVE:
            by_name[member.name].append(member)
    for name, namesakes in by_name.items():
        if len(namesakes) > 1:
            where = ", ".join(sorted(format_address(each.address) for each in namesakes)[:4])
            message = (
                f"{len(namesakes)} live members are named {name} ({where}), so their writes and "
                "logs cannot be told apart. Give each its own --name (name= in Python). If they "
                "are a web server's workers, leave the name out, or run one `gossipd node` and "
                "give each worker a gossipd.BlockingClient"
            )
            yield Problem("duplicate_name", message, name)


def _clocks(members: Members) -> Iterator[Problem]:
    for member in members.everyone_live():
        if lead := lead_s(member):
            message = (
                f"the clock of {member.name} is {abs(lead):,} s "
                f"{'ahead of' if lead > 0 else 'behind'} the other members' clocks, so the wrong "
                "one of two concurrent writes may win. Check the time on that machine, and run NTP"
            )
            yield Problem("clock_wrong", message, member.name)
