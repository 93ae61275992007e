"""A site's certificate with its key, as every process holds it. `certificate_files` reads one."""

import os
import ssl
from pathlib import Path
from typing import NamedTuple


class Certificate(NamedTuple):
    """One that has been checked."""

    file: Path
    names: tuple[str, ...]
    """In lower case; `*.example.com` is a wildcard."""
    starts: float
    expires: float
    pem: bytes
    """The chain and the key."""

    def __repr__(self) -> str:
        return f"Certificate({self.file})"


def server_context(certificate: Certificate) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.options |= ssl.OP_NO_RENEGOTIATION
    # The ssl module loads only files, and those on disk may have changed since they were checked.
    with open(os.memfd_create("edged-certificate"), "wb") as file:
        file.write(certificate.pem)
        file.flush()
        context.load_cert_chain(f"/proc/self/fd/{file.fileno()}")
    return context
