"""The variables that lead the command's clients to its node."""

import os
from contextlib import suppress
from pathlib import Path

from gossipd.client.endpoint import LOOPBACK_FOR
from gossipd.common.logs import log
from gossipd.settings.model import Settings
from gossipd.settings.sources import PARENT_API_VARIABLE
from gossipd.wire.addresses import format_address, is_ip, parse_address

NOT_PASSED_DOWN = ("GOSSIPD_EXEC", "GOSSIPD_API", PARENT_API_VARIABLE)


def environment(settings: Settings, listening: str | None, ca_file: Path | None) -> dict[str, str]:
    """`listening` is where the API listens. Paths are absolute, as the command may move."""
    variables = {name: value for name, value in os.environ.items() if name not in NOT_PASSED_DOWN}
    if not (settings.api and listening):
        return variables
    host, port = parse_address(listening)
    host = LOOPBACK_FOR.get(host, host)
    api = format_address((host, port))
    if certificate := settings.api_tls_cert:
        asked = parse_address(settings.api)[0]
        hosts = [host if is_ip(asked) else asked, host]
        hosts += ["localhost"] if host in LOOPBACK_FOR.values() else []
        api = "https://" + format_address((_certified(hosts, certificate), port))
        # The node's own certificate is all that a client of this one node needs to trust.
        variables["GOSSIPD_API_CA_FILE"] = str((ca_file or certificate).absolute())
    if settings.api_token_file:
        variables["GOSSIPD_API_TOKEN_FILE"] = str(settings.api_token_file.absolute())
    return variables | {"GOSSIPD_API": api, PARENT_API_VARIABLE: api}


def _certified(hosts: list[str], path: Path) -> str:
    """The first of these names for the node that its certificate has, since clients check that."""
    from cryptography import x509

    with suppress(OSError, ValueError, x509.ExtensionNotFound):
        extensions = x509.load_pem_x509_certificate(path.read_bytes()).extensions
        names = extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        certified = {str(name.value).lower() for name in names}
        for host in hosts:
            if certified & {host.lower(), "*." + host.lower().partition(".")[2]}:
                return host
        log(
            "warning",
            f"the certificate {path} is not for {hosts[0]}, so the command's clients will refuse "
            "it; add that name to the certificate, or give --api a name that it has",
        )
    return hosts[0]
