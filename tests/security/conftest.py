from contextlib import AsyncExitStack

import pytest

from gossipd import Node
from gossipd.runtime.key_file import new_key
from tests.security.taps import Tap, TappedNode


@pytest.fixture
def key_file(tmp_path):
    path = tmp_path / "cluster.key"
    path.write_text(new_key() + "\n")
    return path


@pytest.fixture
async def start(key_file):
    """Starts a node, with the key unless told otherwise."""
    async with AsyncExitStack() as stack:

        async def start(name, join=None, tapped=False, **options):
            options = {"name": name, "key_file": key_file} | options
            options["join"] = [join.address] if join else []
            if not tapped:
                return await stack.enter_async_context(Node(**options))
            tap = await stack.enter_async_context(Tap())
            return await stack.enter_async_context(TappedNode(tap, **options))

        yield start
