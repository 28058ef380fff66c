"""The examples of docs/protocols.md, read from the page and run through the protocols' code."""

import re
from itertools import count
from pathlib import Path
from types import SimpleNamespace

from gossipd.protocols.papers import digest_structure as structure
from gossipd.protocols.papers.jpp_overlay import Overlay
from gossipd.relay.schedule import Schedule

PAGE = (Path(__file__).parents[2] / "docs/protocols.md").read_text(encoding="utf-8")


def table(first_heading):
    rows = PAGE.partition(f"\n| {first_heading} |")[2].partition("\n\n")[0].splitlines()[2:]
    assert rows
    return [[cell.strip(" `") for cell in row.split("|")[1:-1]] for row in rows]


def test_the_schedule_for_nine_nodes():
    schedule = next(s for seed in count() if (s := Schedule(9, seed, True)).shift(0) == 1)

    sends = {
        (str(node), str(age + 1), "push" if places > 0 else "pull", str((node + places) % 9))
        for node in range(9)
        for age, places in schedule.duties(node, origin=0, birth=0)
    }

    assert sends == set(re.findall(r"(\d) -- round (\d), (\w+) --> (\d)", PAGE))


def test_the_digest_of_four_rumors():
    caller = {bytes([int(bits, 2)]): rest for _, bits, *rest in table("place")}
    callee = {bytes([int(bits, 2)]): rest for bits, *rest in table("the callee's rumor")}

    digest = structure.describe(caller, stride=2)
    tree = structure.BlindTrie(digest, size=1)
    sent = structure.to_pull(callee, digest, stride=2)

    assert [f"bit {at}" for at in tree.positions] == [at for at, _ in caller.values() if at]
    assert digest.samples == [rumor for rumor, (_, whole) in caller.items() if whole == "yes"]
    for rumor, (place, is_sent, _) in callee.items():
        assert (tree.ind(rumor), rumor in sent) == (int(place), is_sent == "yes")


def test_pointer_jumping_along_a_chain():
    names = "ABCDEFGL"

    def seat(index):
        dice = SimpleNamespace(chance=lambda _: names[index] == "L")
        return SimpleNamespace(index=index, size=8, dice=dice, random_peer=lambda: index + 1)

    nodes = [Overlay(seat(index), leader_chance=0) for index in range(8)]
    for now, (_, *pointers) in enumerate(table("after round"), 1):
        calls = [(index, *call) for index, node in enumerate(nodes) for call in node.jump(0)]
        for caller, callee, question in calls:
            [(_, answer)] = nodes[callee].receive(caller, question, now)
            nodes[caller].receive(callee, answer, now)

        assert [names[node.latest.numbers[0]] for node in nodes[:-1]] == pointers
    assert all(node.chosen_leaders() == [7] for node in nodes[:-1])
