"""Keeps up what the file says of itself, and compares its age with its peers'.

`exchange/upkeep.py` has the rules.
"""

from collections.abc import Callable
from contextlib import suppress

from gossipd.errors import GossipError
from gossipd.tables.agenda import Agenda, Steps, Until, run
from gossipd.tables.exchange import upkeep
from gossipd.tables.exchange.upkeep import Age
from gossipd.wire import validation
from gossipd.wire.messages import LEVEL, Record

SERVICE = "tables/1/age"
TEND_S = 1.0
ANSWER_S = 5.0
MOST_ASKED = 8

_read_age = validation.reader(Age)


def keep_tending(agenda: Agenda, own_name: str, is_in_order: Callable[[], bool]) -> Steps[None]:
    while True:
        yield Until(is_in_order)
        peers = agenda.cluster.peers()
        names = {own_name, *(each.name for each in peers)}  # whoever had one before is replaced
        members = [*peers, *(each for each in agenda.absent() if each.name not in names)]
        are_all_new = all(each.level >= LEVEL for each in peers)
        if not (yield from run(upkeep.tend, [each.id for each in members], are_all_new)):
            yield agenda.after(TEND_S)


def check_at_start(agenda: Agenda) -> Steps[None]:
    """Before anything is sent, since an old copy's unsent inserts may have been deleted since."""
    yield agenda.caught_up()
    peers = agenda.cluster.peers()
    for peer in agenda.random.sample(peers, min(len(peers), MOST_ASKED)):
        with suppress(GossipError):  # it has died, or has no file
            yield from is_old_copy(agenda, peer)


def is_old_copy(agenda: Agenda, peer: Record) -> Steps[bool]:
    """Whether the peer's file is one. If this node's is, it starts afresh."""
    if peer.level < LEVEL:
        return False
    answer = yield from agenda.ask(peer, SERVICE, b"", ANSWER_S)
    theirs: Age = _read_age(validation.unpack(answer))
    ours = yield from run(upkeep.age)
    if ours.is_behind(theirs):
        yield from run(upkeep.start_afresh)
    return theirs.is_behind(ours)
