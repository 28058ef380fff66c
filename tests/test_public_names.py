"""Every name that a release has documented can still be imported."""

from pkgutil import resolve_name

import pytest

import gossipd

RELEASED = {
    "gossipd": """BlockingNode ClosedError ConfigError CursorError GossipError Member Node
        StoreError TooLargeError Update WaitTimeoutError""",
    "gossipd.protocols.aged": "AgedProtocol",
    "gossipd.protocols.base": "Message Param Protocol Sends",
    "gossipd.protocols.partners": "Seat",
    "gossipd.protocols.push": "Push",
}


@pytest.mark.parametrize("module", RELEASED)
def test_released_names_stay_where_they_were(module):
    assert all(resolve_name(f"{module}:{name}") for name in RELEASED[module].split())


def test_every_name_that_is_imported_on_first_use_exists():
    assert [getattr(gossipd, name).__name__ for name in gossipd.__all__] == gossipd.__all__
