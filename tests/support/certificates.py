"""Certificates for tests, from an authority of their own."""

import ssl

import trustme
from cryptography import x509

AUTHORITY = trustme.CA()
ISSUER = AUTHORITY.create_child_ca()


def issue(*names, **options):
    """A chain and its key."""
    issued = ISSUER.issue_cert(*names, **options)
    return b"".join(each.bytes() for each in issued.cert_chain_pems), issued.private_key_pem.bytes()


def install(directory, stem, *names, **options):
    """Writes STEM.pem and STEM.key, and returns their table of settings."""
    for suffix, content in zip(("pem", "key"), issue(*names, **options), strict=True):
        (directory / f"{stem}.{suffix}").write_bytes(content)
    return f'[[certificates]]\ncert = "{directory / stem}.pem"\nkey = "{directory / stem}.key"\n'


def listener(address, *options):
    return f'[[listeners]]\naddress = "{address}"\n' + "".join(f"{option} = true\n" for option in options)


def trust(*protocols):
    context = ssl.create_default_context(cadata=AUTHORITY.cert_pem.bytes().decode())
    if protocols:
        context.set_alpn_protocols(protocols)
    return context


def presented(client):
    return x509.load_der_x509_certificate(client.socket.getpeercert(True))
