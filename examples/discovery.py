"""Service discovery by tags: servers say where they listen, and a balancer follows them.

    gossipd node &
    python examples/discovery.py follow 127.0.0.1:7950 &
    python examples/discovery.py serve 127.0.0.1:7950 http://127.0.0.1:8001

Press Ctrl-C once to drain the server, and again to stop it. Or kill it, and see the list change.
Any program can be such a server: run `gossipd node --tag role=web --tag url=URL` beside it.
"""

import asyncio
import signal
import sys

import gossipd


async def serve(seed: str, url: str) -> None:
    interrupts: asyncio.Queue[None] = asyncio.Queue()
    asyncio.get_running_loop().add_signal_handler(signal.SIGINT, interrupts.put_nowait, None)
    tags = {"role": "web", "url": url}
    async with gossipd.Node(join=[seed], tags=tags) as node:
        await interrupts.get()
        await node.set_tags(tags | {"draining": "yes"})
        await interrupts.get()  # a real server would finish its requests here


def takes_requests(member: gossipd.Member) -> bool:
    tags = member.tags
    is_up = member.state in ("alive", "suspect")  # a suspect member may only be slow
    return is_up and tags.get("role") == "web" and "url" in tags and "draining" not in tags


async def follow(seed: str) -> None:
    servers: dict[str, str] = {}
    async with gossipd.Node(join=[seed]) as node:
        async for member in node.watch_members():  # every member now, then each change
            before = servers.copy()
            if takes_requests(member):
                servers[member.name] = member.tags["url"]
            else:
                servers.pop(member.name, None)
            if servers != before:
                print("servers:", *sorted(servers.values()), flush=True)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["serve", seed, url]:
            asyncio.run(serve(seed, url))
        case ["follow", seed]:
            asyncio.run(follow(seed))
        case _:
            sys.exit("usage: discovery.py serve SEED_ADDRESS URL | follow SEED_ADDRESS")
