"""When a connection that has been kept may carry another request."""

import select

MOST_CONNECTIONS = 32  # for calls; each watch has one more of its own
CONNECT_S = 10.0
# A node closes a connection that has been idle for 30 s, and a write must not cross that close.
IDLE_S = 20.0


def is_quiet(descriptor: int) -> bool:
    """Nothing is due on an idle connection, so if there is anything to read, it is the end."""
    if not hasattr(select, "poll"):  # Windows
        return not select.select([descriptor], [], [], 0)[0]
    poller = select.poll()
    poller.register(descriptor, select.POLLIN)
    return not poller.poll(0)
