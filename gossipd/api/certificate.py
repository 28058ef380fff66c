"""The API's certificate and its key: checked at the start, and read again when they are renewed."""

import asyncio
import os
import ssl
from collections.abc import Iterator
from pathlib import Path
from typing import NoReturn, Self

from gossipd.common.limits import MIB
from gossipd.common.logs import log
from gossipd.common.problems import Problem
from gossipd.errors import ConfigError
from gossipd.settings.model import Settings

CERT_FLAG, KEY_FLAG = "--api-tls-cert", "--api-tls-key"
RELOAD_S = 1.0
STALLED_S = 3.0
MOST_FILE_BYTES = MIB
# The second is OpenSSL's reason if the key is of another algorithm than the certificate.
MISMATCHES = ("KEY_VALUES_MISMATCH", "NO_CERTIFICATE_ASSIGNED", "KEY_TYPE_MISMATCH")


class Certificate:
    def __init__(self, cert: Path, key: Path) -> None:
        self._cert, self._key = cert.absolute(), key.absolute()  # a host may change its directory
        self._contents = self._read()
        self._context = _load(self._cert, self._key)
        self._fault: str | None = None

    @classmethod
    def from_settings(cls, settings: Settings) -> Self | None:
        cert, key = settings.api_tls_cert, settings.api_tls_key
        if cert and key:
            return cls(cert, key)
        if cert or key:
            given, missing = (CERT_FLAG, KEY_FLAG) if cert else (KEY_FLAG, CERT_FLAG)
            raise ConfigError(f"{given} needs {missing}; give both files, or neither")
        return None

    def context(self) -> ssl.SSLContext:
        """For a new connection."""
        return self._context

    async def keep_reloading(self) -> None:
        last_fault = None
        while True:
            await asyncio.sleep(RELOAD_S)
            reading = asyncio.get_running_loop().run_in_executor(None, self._reload)
            if not (await asyncio.wait([reading], timeout=STALLED_S))[0]:
                self._fault = f"the disk under {self._cert} does not answer; check it"
            fault = await reading
            # A renewal replaces one file after the other, so a fault must last to count.
            self._fault, last_fault = last_fault and fault, fault

    def problems(self) -> Iterator[Problem]:
        if self._fault:
            message = f"the API still uses its old certificate, because {self._fault}"
            yield Problem("certificate_unusable", message)

    def _reload(self) -> str | None:
        """Returns why the files cannot be used, if they cannot."""
        try:
            if (contents := self._read()) != self._contents:
                self._context, self._contents = _load(self._cert, self._key), contents
                log("info", "certificate reloaded")
        except ConfigError as error:
            return str(error)
        return None

    def _read(self) -> tuple[bytes, bytes]:
        return _read(self._cert, CERT_FLAG), _read(self._key, KEY_FLAG)


def _read(path: Path, flag: str) -> bytes:
    if "-----BEGIN" in str(path) or "\n" in str(path):  # a key must not show in the error
        raise ConfigError(f"{flag} takes the path of a file, not its text; put the text in a file")
    if os.path.exists(path) and not os.path.isfile(path):  # a pipe could be read only once
        raise ConfigError(f"{flag} {path} is not a regular file; give the path of a PEM file")
    try:
        with path.open("rb") as file:
            return file.read(MOST_FILE_BYTES)
    except OSError as error:
        raise ConfigError(
            f"cannot read {flag} {path} ({error.strerror}); check the path and its permissions"
        ) from None


def _load(cert: Path, key: Path) -> ssl.SSLContext:
    def refuse_password() -> NoReturn:  # OpenSSL would ask for it on the terminal
        raise ConfigError(
            f"{KEY_FLAG} {key} is encrypted with a password; "
            "make a plain copy with `openssl pkey -in FILE -out COPY`, and give that"
        )

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.options |= ssl.OP_NO_RENEGOTIATION
    context.set_alpn_protocols(["http/1.1"])
    try:
        context.load_cert_chain(cert, key, refuse_password)
    except OSError as error:
        raise ConfigError(_explain(cert, key, getattr(error, "reason", None))) from None
    return context


def _explain(cert: Path, key: Path, reason: str | None) -> str:
    """OpenSSL does not say which of the two files it could not parse."""
    if reason in MISMATCHES:
        return (
            f"the key in {key} does not match the certificate in {cert}; give the key that the "
            "certificate was made for, and put the node's own certificate first in its file"
        )
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cert)
    except OSError:
        return (
            f"{CERT_FLAG} {cert} is damaged or is not a certificate; "
            "give a PEM file, which is ASCII text with a line -----BEGIN CERTIFICATE-----"
        )
    if reason and reason.endswith(("TOO_SMALL", "TOO_WEAK")):
        return f"the certificate in {cert} is too weak ({reason}); make one with a stronger key"
    return (
        f"{KEY_FLAG} {key} is damaged or is not a private key; "
        "give a PEM file, which is ASCII text with a line such as -----BEGIN PRIVATE KEY-----"
    )
