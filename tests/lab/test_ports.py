import socket
import subprocess
import sys
from contextlib import ExitStack

from gossipd.lab import ports

TAKER = """
from gossipd.lab import ports
ports.FIRST_PORTS = range(30_000, 32_000, ports.BLOCK)  # few, so that the takers compete
print(*(ports.free_port() for _ in range(300)), flush=True)
input()
"""


def test_no_port_is_given_twice_within_a_process_or_across_them():
    with ExitStack() as stack:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        command = [sys.executable, "-c", TAKER]
        takers = [stack.enter_context(subprocess.Popen(command, **pipes)) for _ in range(3)]
        given = [port for taker in takers for port in taker.stdout.readline().split()]
    assert len(set(given)) == len(given) == 900


def test_a_port_that_is_taken_for_either_protocol_is_passed_over(monkeypatch):
    for_tcp, for_udp, free = (ports.free_port() for _ in range(3))
    monkeypatch.setattr(ports, "_unused", iter([for_tcp, for_udp, free]))
    with socket.create_server((ports.HOST, for_tcp)), socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind((ports.HOST, for_udp))
        assert ports.free_port() == free
