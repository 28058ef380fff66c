import pytest

from gossipd.errors import ConfigError, MalformedError
from gossipd.wire.addresses import check_address, format_address, parse_address


@pytest.mark.parametrize(
    ("text", "address"),
    [
        ("127.0.0.1:80", ("127.0.0.1", 80)),
        (" node_1.example:0 ", ("node_1.example", 0)),
        ("node", ("node", 7950)),
        ("[::1]:80", ("::1", 80)),
        ("[::1]", ("::1", 7950)),
        ("::1", ("::1", 7950)),
    ],
)
def test_an_address_is_read_as_people_write_it(text, address):
    assert parse_address(text) == address
    assert parse_address(format_address(address)) == address


@pytest.mark.parametrize(
    "text",
    [
        "",
        ":80",
        "a:",
        "a:b",
        "a:65536",
        "a:0000080000",
        "a:-1",
        "http://a:80",
        "a b:1",
        "a..b",
        "7950",
    ],
)
def test_a_bad_address_is_refused_with_an_example(text):
    with pytest.raises(ConfigError, match="HOST:PORT"):
        parse_address(text)


@pytest.mark.parametrize("address", [("example.org", 1), ("127.0.0.1", 0), ("::1%\0", 1)])
def test_a_peer_may_give_only_an_ip_and_a_real_port(address):
    with pytest.raises(MalformedError):
        check_address(address)
