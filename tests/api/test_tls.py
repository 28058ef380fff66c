import asyncio
import logging
import random
import ssl

import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ed25519

from gossipd import ConfigError, Node
from gossipd.api import certificate, connections
from gossipd.common.limits import MAX_DATA_BYTES, MIB
from tests import certificates, processes
from tests.api.served import is_closed, status_of
from tests.support import eventually

HALF_A_HELLO = b"\x16\x03\x01\x02\x00\x01"


@pytest.fixture
def made(tmp_path):
    return certificates.make(tmp_path)


@pytest.fixture
async def served(serve, made):
    return await serve(certificate=made)


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
async def test_values_and_events_pass_whole(served, version):
    served.trust.maximum_version = version
    events, value = await served.watch("?topic="), random.randbytes(3 * MIB)
    reader, writer = await served.begin(
        "PUT", "/v1/kv/k", f"Content-Length: {len(value)}", "Expect: 100-continue"
    )
    assert await status_of(reader) == 100
    writer.write(value)
    assert await status_of(reader) == 204
    assert (await served.call("GET", "/v1/kv/k")).body == value
    await served.call("POST", "/v1/publish", b"sealed")
    assert (await events.take(1))[0]["data"] == "sealed"
    await served.node.stop()
    assert await is_closed(events.reader)


async def test_bad_files_are_refused_before_anything_is_made(made, tmp_path):
    other = certificates.make(tmp_path, "other")
    locked = certificates.make(tmp_path, "locked", password=b"secret")
    cert_text, key_text = made.cert.read_text(), made.key.read_text()
    of_another_kind = ed25519.Ed25519PrivateKey.generate().private_bytes(
        certificates.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )

    def file(content):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.pem"
        path.write_bytes(content)
        return path

    for cert, key, cause in [
        (made.cert, None, "--api-tls-cert needs --api-tls-key"),
        (None, made.key, "--api-tls-key needs --api-tls-cert"),
        (tmp_path / "absent", made.key, "cannot read --api-tls-cert .*absent"),
        (made.cert, tmp_path / "absent", "cannot read --api-tls-key .*absent"),
        (made.cert, tmp_path, "not a regular file"),
        (made.cert, key_text, "not its text"),
        (made.cert, other.key, "does not match"),
        (made.cert, file(of_another_kind), "does not match"),
        (file(made.ca.read_bytes() + cert_text.encode()), made.key, "own certificate first"),
        (locked.cert, locked.key, "encrypted with a password"),
        (made.key, made.cert, "--api-tls-cert .* not a certificate"),
        (file(b""), made.key, "not a certificate"),
        (file(cert_text[:300].encode()), made.key, "not a certificate"),
        (file(ssl.PEM_cert_to_DER_cert(cert_text)), made.key, "PEM"),
        (made.cert, made.cert, "--api-tls-key .* not a private key"),
        (made.cert, file(key_text[:100].encode()), "not a private key"),
    ]:
        node = Node(api="127.0.0.1:0", data_dir=tmp_path / "d", api_tls_cert=cert, api_tls_key=key)
        with pytest.raises(ConfigError, match=cause) as refusal:
            await node.start()
        assert key_text.split("\n")[1] not in str(refusal.value)
        assert not (tmp_path / "d").exists()


async def test_a_certificate_needs_an_api_unless_that_is_turned_off(made, monkeypatch):
    with pytest.raises(ConfigError, match="give api= an address"):
        Node(api_tls_cert=made.cert, api_tls_key=made.key)
    monkeypatch.setenv("GOSSIPD_API_TLS_CERT", str(made.cert))
    monkeypatch.setenv("GOSSIPD_API_TLS_KEY", str(made.key))
    for api in ("off", "https://127.0.0.1:1"):  # a URL names another node's API
        monkeypatch.setenv("GOSSIPD_API", api)
        async with Node.from_config() as node:
            assert node.api_address is None


async def test_one_file_saved_on_windows_may_hold_both(serve, made):
    both = made.cert.read_text() + made.key.read_text()
    made.cert.write_text(both, encoding="utf-8-sig", newline="\r\n")
    served = await serve(certificate=made._replace(key=made.cert))
    assert (await served.call("GET", "/healthz")).status == 200


@pytest.mark.filterwarnings("ignore:ssl.TLSVersion:DeprecationWarning")
async def test_clients_that_fail_leave_the_node_well_and_its_log_quiet(served, made, caplog):
    caplog.set_level(logging.INFO)
    plain = await asyncio.to_thread(processes.call, served.api, "PUT", "/v1/kv/k", bytes(MIB))
    assert (plain.status, plain.json()["code"]) == (400, "tls_required")
    garbled, _ = await served.connect(b"\x16\x03\x01\x00\x04" + b"\xff" * 99, plain=True)
    assert await is_closed(garbled)
    served.trust.set_ciphers("ALL:@SECLEVEL=0")
    served.trust.minimum_version = served.trust.maximum_version = ssl.TLSVersion.TLSv1_1
    with pytest.raises(ssl.SSLError, match="ALERT_PROTOCOL_VERSION"):
        await served.call("GET", "/healthz")
    served.trust = ssl.create_default_context()
    with pytest.raises(ssl.SSLCertVerificationError):
        await served.call("GET", "/healthz")
    served.trust = made.trust()
    assert (await served.call("GET", "/v1/kv/k")).status == 404
    assert not caplog.records


async def test_unfinished_handshakes_make_way_for_new_connections(served, monkeypatch):
    monkeypatch.setattr(connections, "MOST_CONNECTIONS", 3)
    monkeypatch.setattr(connections, "STALL_S", 3600)
    stalled = [await served.connect(HALF_A_HELLO, plain=True) for _ in range(8)]
    assert all([await is_closed(reader) for reader, _ in stalled[:5]])
    assert (await served.call("GET", "/healthz")).status == 200


async def test_a_handshake_or_a_reader_that_stalls_is_cut(opened_spools, served, monkeypatch):
    await served.node.kv.put("k", bytes(MAX_DATA_BYTES))
    monkeypatch.setattr(connections, "STALL_S", 1.0)
    handshake, _ = await served.connect(HALF_A_HELLO, plain=True)
    reader, writer = await served.begin("GET", "/v1/kv/k")
    assert await status_of(reader) == 200
    writer.transport.pause_reading()
    assert await is_closed(handshake)
    await eventually(lambda: not opened_spools[0].memory_bytes)


async def test_a_renewal_is_picked_up_once_both_files_agree(serve, made, tmp_path, monkeypatch):
    monkeypatch.setattr(certificate, "RELOAD_S", 0.01)
    served, renewed = await serve(certificate=made), certificates.make(tmp_path, "renewed")
    events = await served.watch()

    async def problems():
        return {each["code"] for each in (await served.node.status())["problems"]}

    async def is_well():
        return not await problems()

    renewed.cert.replace(made.cert)
    assert await eventually(problems) == {"certificate_unusable"}
    assert (await served.call("GET", "/healthz")).status == 200
    renewed.key.replace(made.key)
    await eventually(is_well)
    served.trust = renewed.trust()
    await served.call("POST", "/v1/publish", b"renewed")
    assert (await events.take(1))[0]["data"] == "renewed"
