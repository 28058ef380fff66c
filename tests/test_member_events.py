"""What a program that follows the members sees of real nodes."""

import asyncio

from tests.embedded import take


async def next_change(events):
    """A busy machine may make a member suspect, and so may its death."""
    while (member := (await take(events, 1))[0]).state == "suspect":
        pass
    return member.name, member.state, member.tags


async def test_a_join_new_tags_a_leave_and_a_return_are_each_seen_once(embedded):
    watchers = await embedded.cluster("a", "b")
    followed = [node.watch_members() for node in watchers]

    async def all_see(*change):
        assert [await next_change(events) for events in followed] == [change] * 2

    await all_see("a", "alive", {})
    await all_see("b", "alive", {})
    node = await embedded.start("c", tags={"role": "web"})
    await all_see("c", "alive", {"role": "web"})
    for _ in range(2):
        await node.set_tags({"role": "spare"})
    await all_see("c", "alive", {"role": "spare"})
    await embedded.stop(node)
    await all_see("c", "left", {"role": "spare"})
    await embedded.start("c", tags={"role": "db"})
    await all_see("c", "alive", {"role": "db"})
    await watchers[0].set_tags({"last": "yes"})
    await all_see("a", "alive", {"last": "yes"})


async def test_a_death_and_a_return_with_a_new_id_are_each_seen_once(embedded, daemons):
    watcher = await embedded.start("a")
    events = watcher.watch_members()

    async def start(role):
        flags = "--name", "b", "--join", watcher.address, "--tag", f"role={role}"
        return await asyncio.to_thread(daemons.start, *flags)

    assert await next_change(events) == ("a", "alive", {})
    daemon = await start("web")
    assert await next_change(events) == ("b", "alive", {"role": "web"})
    daemon.kill()
    assert await next_change(events) == ("b", "dead", {"role": "web"})
    await start("db")
    assert await next_change(events) == ("b", "alive", {"role": "db"})
    await watcher.set_tags({"last": "yes"})
    assert await next_change(events) == ("a", "alive", {"last": "yes"})
