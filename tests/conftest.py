import os
import signal

import pytest
from hypothesis import settings

from tests.embedded import Embedded
from tests.processes import Daemons
from tests.support import free_port

# With it, each of the tests' many child processes would compile the package anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _claim_ports():
    """The first port opens a socket for good, which a test that counts open files must not see."""
    free_port()


@pytest.fixture(scope="session", autouse=True)
def _let_children_hear_signals():
    """After `make test &` or nohup, some are ignored. Children inherit that, but not a handler."""
    for name in "SIGINT", "SIGQUIT", "SIGHUP":
        if (number := getattr(signal, name, None)) and signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, lambda *_: None)


@pytest.fixture
def daemons(tmp_path_factory):
    with Daemons(tmp_path_factory.mktemp("daemons")) as daemons:
        yield daemons


@pytest.fixture
async def embedded(tmp_path):
    embedded = Embedded(tmp_path)
    yield embedded
    await embedded.stop(*embedded.running)
