"""Where a node's API is, how to be let in, and what to tell the user when that fails."""

import os
import ssl
import time
from contextlib import suppress
from pathlib import Path
from typing import Self

from gossipd.api.access import DEFAULT_API, DEFAULT_API_PORT, read_token
from gossipd.client.errors import (
    BrokenConnectionError,
    TlsError,
    UnreachableError,
    WriteInDoubtError,
)
from gossipd.errors import ConfigError, GossipError
from gossipd.settings.textfiles import read_text
from gossipd.wire.addresses import format_address, parse_address

FilePath = str | os.PathLike[str]

# A container's GOSSIPD_API says where its node listens, and serves its clients too.
LOOPBACK_FOR = {"0.0.0.0": "127.0.0.1", "::": "::1"}

GIVE_THE_ISSUER = "give the PEM file of the authority that signed the node's certificate"
RENEWAL_S = 2.5  # a node serves its old certificate for up to a second after its files change
RENEWAL_PAUSE_S = 0.1


class Endpoint:
    """An address without a scheme uses TLS if there is a CA file."""

    def __init__(
        self, api: str, token_file: FilePath | None = None, ca_file: FilePath | None = None
    ) -> None:
        if not isinstance(api, str):
            raise TypeError(f'api must be a str such as "{DEFAULT_API}", not {type(api).__name__}')
        scheme, _, address = api.strip().rpartition("://")
        self.scheme = scheme.lower() or ("https" if ca_file else "http")
        if self.scheme not in ("http", "https") or address.lower() == "off":
            raise ConfigError(
                f"{api!r} is not the address of an API; "
                f"give {self.option('api')} as HOST:PORT or https://HOST:PORT"
            )
        host, self.port = parse_address(address.rstrip("/"), DEFAULT_API_PORT)
        self.host = LOOPBACK_FOR.get(host, host)
        self.address = format_address((self.host, self.port))
        self._ca_file = ca_file and Path(ca_file).absolute()  # the program may change directory
        self._trusted = _read_trusted(ca_file) if ca_file and self.scheme == "https" else None
        self.tls = _trusting(self._trusted, ca_file) if self.scheme == "https" else None
        self.headers = {"User-Agent": "gossipd"}
        if token_file:
            token = read_token(Path(token_file), self.option("api_token_file"))
            self.headers["Authorization"] = f"Bearer {token}"
        self.has_answered = False  # once it has, the address is right, and a watch waits for it

    @classmethod
    def with_defaults(
        cls, api: str | None, token_file: FilePath | None, ca_file: FilePath | None
    ) -> Self:
        return cls(
            (_variable("GOSSIPD_API") or DEFAULT_API) if api is None else api,
            _path(token_file or _variable("GOSSIPD_API_TOKEN_FILE")),
            _path(ca_file or _variable("GOSSIPD_API_CA_FILE")),
        )

    def option(self, name: str) -> str:
        """A setting, as this user would write it."""
        return f"{name}="

    def may_be_renewal(self, error: BaseException, used: ssl.SSLContext | None) -> bool:
        """Whether to connect again, after a pause. If the CA file has changed, it is now in use."""
        if not isinstance(error, ssl.SSLCertVerificationError):
            return False
        if not (self._ca_file and os.path.isfile(self._ca_file)):  # a pipe can be read only once
            return False
        with suppress(ConfigError):  # it is being written
            if (text := _read_trusted(self._ca_file)) != self._trusted:
                self.tls, self._trusted = _trusting(text, self._ca_file), text
        with suppress(OSError):
            changed_at = max(os.stat(self._ca_file).st_ctime, os.lstat(self._ca_file).st_ctime)
            if abs(time.time() - changed_at) < RENEWAL_S:
                return True
        return self.tls is not used

    def cannot_connect(self, error: Exception) -> UnreachableError:
        if isinstance(error, ssl.SSLCertVerificationError):
            return TlsError(
                f"the certificate of {self.address} is not trusted "
                f"({error.verify_message.rstrip('.')}); use a name that it lists, "
                f"and give the certificate of its issuer with {self.option('api_ca_file')}"
            )
        # A node that stops in the middle of a handshake causes these two.
        is_cut = isinstance(error, ssl.SSLEOFError | ssl.SSLZeroReturnError)
        if isinstance(error, ssl.SSLError) and not is_cut:
            return TlsError(
                f"{self.address} does not answer with TLS ({error.reason}); "
                f"if the node has no --api-tls-cert, use http://{self.address}"
            )
        cause = getattr(error, "strerror", None) or str(error) or "timed out"
        is_silent = isinstance(error, TimeoutError)
        cure = "check the firewall" if is_silent else "start one with `gossipd node`"
        return UnreachableError(
            f"cannot reach a node at {self.address} ({cause}); "
            f"{cure}, or give its address with {self.option('api')}"
        )

    def no_answer(self, error: Exception, writing: bool) -> GossipError:
        """For a failure after the request may have gone out."""
        if isinstance(error, TimeoutError):
            cause, cure = f"the node at {self.address} did not answer in time", "see its log"
        else:
            cause = f"the connection to {self.address} broke"
            cure = "check that the node is running, and that this is its --api address, not --bind"
            if not (self.tls or self.has_answered):
                cure += " (with https:// in front, if it uses TLS)"
        if writing:
            return WriteInDoubtError(f"{cause}, so the write may or may not stand; {cure}")
        kind = UnreachableError if isinstance(error, TimeoutError) else BrokenConnectionError
        return kind(f"{cause}; {cure}")

    def all_connections_busy(self) -> UnreachableError:
        return UnreachableError(
            f"all of this client's connections to {self.address} are waiting for answers, "
            "so the request was not sent; see the node's log"
        )

    def not_gossipd(self, detail: str = "") -> GossipError:
        return GossipError(
            f"{self.address} does not answer as gossipd does{detail}; check {self.option('api')}"
        )


def _variable(name: str) -> str:
    return os.environ.get(name, "").strip()


def _path(path: FilePath) -> str:
    return os.path.expanduser(path)


def _read_trusted(ca_file: FilePath) -> str:
    return read_text(Path(ca_file), cure=GIVE_THE_ISSUER)


def _trusting(text: str | None, ca_file: FilePath | None) -> ssl.SSLContext:
    """Only the given certificates, or else the system's. It checks the host's name too."""
    if text is None:
        return ssl.create_default_context()
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # the node's own certificate will do
    try:
        context.load_verify_locations(cadata=text.encode("ascii", "ignore").decode())
    except (ssl.SSLError, ValueError):
        raise ConfigError(f"{ca_file} holds no certificate; {GIVE_THE_ISSUER}") from None
    return context
