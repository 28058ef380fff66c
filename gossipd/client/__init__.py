"""Clients of a running node's HTTP API, for programs and for the commands.

Read `calls.py` first: it describes each call once, as a plan that does no I/O. `following.py` does
the same for streams. Two transports carry plans out: `blocking_transport.py` under `BlockingClient`
and the commands, and `async_transport.py` under `Client`.
"""
