"""Names the mistakes of a program that embeds a node, above all in a web server's workers."""

import os
import sys
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from gossipd.common.logs import log
from gossipd.errors import StoreError
from gossipd.settings.model import Settings
from gossipd.settings.sources import CONFIG_VARIABLE, NODE_FLAGS
from gossipd.wire.addresses import parse_address

USE_A_CLIENT = "run one `gossipd node` and give each worker a gossipd.BlockingClient"
CLIENT_SETTINGS = ("api", "api_token_file")  # their variables may be meant for a client
FORKED_WITHOUT_EXEC = 0x40  # Linux's PF_FORKNOEXEC


def advice_for_workers(keyword: str) -> str:
    """What to add to an error that says that a port or a directory is taken."""
    return f". A web server's workers cannot share it: leave {keyword} out, or {USE_A_CLIENT}"


def with_advice(error: StoreError) -> StoreError:
    if not str(error).startswith("another node is using"):
        return error
    return StoreError(f"{error}{advice_for_workers('data_dir=')}")


def warn_of_ignored_variables(given: Collection[str]) -> None:
    """For a node that was made from keywords alone. A keyword would beat its variable anyway."""
    unread = [
        flag.variable for flag in NODE_FLAGS if flag.setting not in (*given, *CLIENT_SETTINGS)
    ]
    if names := [name for name in (CONFIG_VARIABLE, *unread) if os.environ.get(name, "").strip()]:
        log(
            "warning",
            f"this node ignores {', '.join(names)}, because it was made from keywords alone; to "
            "read the variables too, make it with Node.from_config() or BlockingNode.from_config()",
        )


def tell_of_new_cluster(settings: Settings, address: str, embedded: bool) -> None:
    """A first node rightly has nothing to join, so only what looks like a worker gets a warning."""
    if embedded and _could_be_one_of_many(settings) and _is_worker():
        log(
            "warning",
            "this node runs in a worker process and has no join=, so it is a cluster of one and "
            "will not see the other workers' writes. Give join= the address of a lasting node, "
            f"or {USE_A_CLIENT}. If it is meant to start a cluster, pass join=[]",
        )
    else:
        join = "join=" if embedded else "--join"
        log("info", f"no {join} was given, so this node starts a new cluster", address=address)


def _could_be_one_of_many(settings: Settings) -> bool:
    """With a fixed port or a directory, a second worker would fail, and its error says why."""
    is_fixed = parse_address(settings.bind)[1] or settings.data_dir
    return not (is_fixed or "join" in settings.model_fields_set)


def _is_worker() -> bool:
    """A worker often imports gossipd only after its fork, so no hook of ours can have seen that."""
    multiprocessing = sys.modules.get("multiprocessing")  # by which uvicorn starts its workers
    if multiprocessing and multiprocessing.parent_process():
        return True
    with suppress(OSError, ValueError, IndexError):
        flags = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6]
        return bool(int(flags) & FORKED_WITHOUT_EXEC)
    return "gunicorn.workers.base" in sys.modules or "uwsgi" in sys.modules
