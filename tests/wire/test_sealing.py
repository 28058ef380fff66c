import os

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from hypothesis import given
from hypothesis import strategies as st

from gossipd.errors import MalformedError
from gossipd.wire import sealing
from gossipd.wire.ledger import Packet
from gossipd.wire.sealing import MOST_GAPS, OVERHEAD_BYTES, Sealer, Window

OLD, NEW = b"o" * 32, b"n" * 32
ALICE, BOB, CAROL, ANYONE = 0x0A << 56 | 1, 0x0B << 56 | 2, 0x0C << 56 | 3, 0


def seal(sealer, to, data=b"plain"):
    return sealer.seal(Packet(data, (("payload", len(data)),)), to).data


def refusal(sealer, data):
    with pytest.raises(MalformedError) as caught:
        sealer.open(data)
    return caught.value.reason


@pytest.fixture
def alice():
    return Sealer([OLD], ALICE)


@pytest.fixture
def bob():
    return Sealer([OLD], BOB)


def test_the_format_is_as_documented(alice):
    header = b"\x01" + ALICE.to_bytes(8) + (1).to_bytes(6)
    subkey = HKDF(SHA256(), 32, salt=ALICE.to_bytes(8), info=b"gossipd seal 1").derive(OLD)
    nonce = BOB.to_bytes(8)[2:] + (1).to_bytes(6)
    assert seal(alice, BOB) == header + AESGCM(subkey).encrypt(nonce, b"plain", header)


def test_the_ledger_is_told_what_the_seal_costs(alice):
    packet = alice.seal(Packet(b"plain", (("payload", 5),), 1), BOB)
    assert packet.shares == (("payload", 5), ("crypto", len(packet.data) - 5))
    assert packet.copies == 1


@pytest.mark.parametrize("to", [BOB, ANYONE])
def test_a_packet_opens_once_and_only_if_whole(alice, bob, to):
    data = seal(alice, to)
    for bit in range(8 * len(data)):
        refusal(bob, (int.from_bytes(data) ^ 1 << bit).to_bytes(len(data)))
    for length in range(len(data)):
        refusal(bob, data[:length])
    refusal(bob, data + b"\0")
    refusal(bob, bytes([3 - data[0]]) + data[1:])
    assert bob.open(data) == b"plain"
    assert refusal(bob, data) == "replay"


def test_a_packet_opens_only_for_its_receivers_boot_and_key(alice):
    data = seal(alice, BOB)
    for other in Sealer([OLD], CAROL), Sealer([OLD], BOB + 1), Sealer([NEW], BOB), alice:
        assert refusal(other, data) == "key"


def test_any_number_of_packets_may_overtake_one(alice, bob):
    slow = seal(alice, BOB)
    for _ in range(10 * MOST_GAPS):
        seal(alice, CAROL)
        bob.open(seal(alice, BOB))
    assert bob.open(slow) == b"plain"


@given(st.lists(st.integers(1, 60)))
def test_a_window_admits_just_what_a_set_would(counters):
    window, seen = Window(), set()
    for counter in counters:
        if counter in seen:
            with pytest.raises(MalformedError):
                window.admit(counter)
        else:
            window.admit(counter)
        seen.add(counter)


def test_a_window_gives_up_on_its_oldest_gaps():
    window = Window()
    for counter in range(2, 2 * MOST_GAPS + 4, 2):
        window.admit(counter)
    window.admit(3)
    for counter in 1, 2, 3:
        with pytest.raises(MalformedError):
            window.admit(counter)


def test_no_nonce_repeats_when_receivers_are_forgotten_or_keys_return(alice, monkeypatch):
    monkeypatch.setattr(sealing, "MOST_PEERS", 2)
    receivers = [BOB, BOB, CAROL, ANYONE, BOB + (1 << 50), 1 << 50, 7, 8] * 20
    nonces = set()
    for to in receivers:
        alice.use([OLD])
        nonces.add(to.to_bytes(8)[2:] + seal(alice, to)[9:15])
    assert len(nonces) == len(receivers)


def test_a_sender_that_still_talks_is_never_forgotten(alice, bob, monkeypatch):
    monkeypatch.setattr(sealing, "MOST_PEERS", 4)
    bob.open(first := seal(alice, BOB))
    for boot in range(1, 20):
        bob.open(seal(Sealer([OLD], boot), BOB))
        assert refusal(bob, first) == "replay"
        bob.open(seal(alice, BOB))
    assert len(bob._senders) == 4


def test_strangers_are_not_remembered(bob):
    for _ in range(200):
        assert refusal(bob, b"\x01" + os.urandom(OVERHEAD_BYTES + 8)) == "key"
    assert not bob._senders and not bob.unopened


def test_rotation_keeps_the_window_and_ends_the_old_key(alice, bob):
    bob.open(before := seal(alice, BOB))
    held_back = seal(alice, BOB)
    bob.use([OLD, NEW])
    alice.use([NEW, OLD])
    assert bob.open(seal(alice, BOB)) == alice.open(seal(bob, ALICE)) == b"plain"
    assert refusal(bob, before) == "replay"
    bob.use([NEW])
    assert refusal(bob, held_back) == "key"
    assert bob.unopened.total() == 1
    assert bob.open(seal(alice, BOB)) == b"plain"
    assert not bob.unopened
