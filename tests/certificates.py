"""A certificate for a node's API, signed by an authority of the test's own.

made = certificates.make(tmp_path)
Node(api="127.0.0.1:0", **made.options)  # or daemons.start(*made.flags)
Client(api=f"https://{node.api_address}", api_ca_file=made.ca)
"""

import ssl
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from gossipd.wire.addresses import is_ip

PEM = serialization.Encoding.PEM
SIGNS_CERTIFICATES = x509.KeyUsage(*[False] * 5, True, *[False] * 3)


class Certificate(NamedTuple):
    cert: Path
    key: Path
    ca: Path

    @property
    def options(self):
        return {"api_tls_cert": self.cert, "api_tls_key": self.key}

    @property
    def flags(self):
        return ["--api-tls-cert", self.cert, "--api-tls-key", self.key]

    def trust(self):
        """A client's context that accepts this certificate alone."""
        return ssl.create_default_context(cafile=self.ca)


def make(directory, stem="api", *, hosts=("127.0.0.1", "localhost"), days=1, password=None):
    """Each call makes a new authority. With `days` below 0, the certificate has expired."""
    made = Certificate(*(Path(directory, f"{stem}.{end}") for end in ("crt", "key", "ca.crt")))
    ca_key, key = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))
    authority = (
        _unsigned("authority", ca_key, 1)
        .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        .add_extension(SIGNS_CERTIFICATES, critical=True)
    )
    names = [x509.IPAddress(ip_address(h)) if is_ip(h) else x509.DNSName(h) for h in hosts]
    issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(ca_key.public_key())
    server = (
        _unsigned("node", key, days)
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .add_extension(issuer, critical=False)
    )
    for path, unsigned in (made.ca, authority), (made.cert, server):
        path.write_bytes(unsigned.sign(ca_key, hashes.SHA256()).public_bytes(PEM))
    lock = (
        serialization.BestAvailableEncryption(password)
        if password
        else serialization.NoEncryption()
    )
    made.key.write_bytes(key.private_bytes(PEM, serialization.PrivateFormat.PKCS8, lock))
    return made


def _unsigned(subject, key, days):
    now = datetime.now(UTC)
    return (
        x509.CertificateBuilder()
        .subject_name(x509.Name.from_rfc4514_string(f"CN={subject}"))
        .issuer_name(x509.Name.from_rfc4514_string("CN=authority"))
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1 + abs(days)))
        .not_valid_after(now + timedelta(days=days))
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )
