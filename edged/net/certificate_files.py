"""Reads a certificate with its key, and says by name what is wrong with a file."""

import codecs
import re
import ssl
import warnings
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from edged.errors import UserError
from edged.listener_settings import CertificateSettings
from edged.net.certificates import Certificate, server_context

_LARGEST_FILE = 1024 * 1024
_BLOCK = re.compile(r"-----BEGIN ([A-Z0-9 ]+)-----((?:(?!-----).)*)-----END \1-----", re.DOTALL)


def read(files: CertificateSettings) -> Certificate:
    """Raises `UserError`."""
    blocks = list(dict.fromkeys(_blocks(files.cert, "CERTIFICATE")))
    keys = set(_blocks(files.key, "PRIVATE KEY"))
    try:
        with warnings.catch_warnings(action="ignore"):
            chain = [x509.load_pem_x509_certificate(block) for block in blocks]
            sites = [each for each in chain if _is_a_sites(each, chain)]
            names = _names(chain[0])
    except (ValueError, x509.InvalidVersion, x509.DuplicateExtension):
        raise _refusal(files.cert, "holds a damaged certificate") from None
    if len(sites) > 1:
        listed = " and ".join((_names(each) or ("an unnamed site",))[0] for each in sites[:2])
        raise _refusal(files.cert, f"holds two sites' certificates, for {listed}; give each its own file")
    if sites and sites[0] is not chain[0]:
        raise _refusal(files.cert, "must begin with the site's certificate, and its issuers' after it")
    if len(keys) > 1:
        raise _refusal(files.key, "holds more than one private key")
    key = keys.pop()
    try:
        # Only its public half is used here, and the full check of an RSA key is slow.
        public = load_pem_private_key(key, None, unsafe_skip_rsa_key_validation=True).public_key()
        matches = public == chain[0].public_key()
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise _refusal(files.key, "holds a damaged key, or one of an unknown kind") from None
    if not matches:
        raise _refusal(files.key, f"is not the key of {files.cert}")
    period = chain[0].not_valid_before_utc.timestamp(), chain[0].not_valid_after_utc.timestamp()
    certificate = Certificate(files.cert, names, *period, b"".join([*blocks, key]))
    try:
        server_context(certificate)
    except ssl.SSLError as error:
        raise _refusal(files.cert, f"is refused by OpenSSL: {error.reason or error}") from None
    return certificate


def _refusal(file: Path, fault: str) -> UserError:
    return UserError(f"certificates: {file} {fault}")


def _blocks(file: Path, kind: str) -> list[bytes]:
    """The file's PEM blocks of this kind, written afresh, so that an editor's spacing does no harm."""
    try:
        with file.open("rb") as opened:
            raw = opened.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise _refusal(file, f"cannot be read: {error.strerror}") from None
    if len(raw) > _LARGEST_FILE:
        raise _refusal(file, "is larger than 1 MiB")
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = raw.decode("utf-16" if wide else "utf-8", errors="replace")
    found = _BLOCK.findall(text)
    if text.count("-----BEGIN") != len(found):
        raise _refusal(file, "is cut short: a PEM block has no END line")
    wanted = [(label, body) for label, body in found if label.endswith(kind)]
    if not wanted:
        raise _refusal(file, f"holds no {kind.lower()} in PEM form")
    if any("ENCRYPTED" in label or "Proc-Type:" in body for label, body in wanted):
        raise _refusal(file, "holds an encrypted key; store it without a passphrase")
    return [
        "\n".join([f"-----BEGIN {label}-----", *body.split(), f"-----END {label}-----\n"]).encode()
        for label, body in wanted
    ]


def _alternative_names(certificate: x509.Certificate) -> list[str]:
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        return []
    return [*names.get_values_for_type(x509.DNSName), *map(str, names.get_values_for_type(x509.IPAddress))]


def _names(certificate: x509.Certificate) -> tuple[str, ...]:
    common = certificate.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)
    return tuple(name.lower() for name in _alternative_names(certificate) or [str(c.value) for c in common])


def _is_a_sites(certificate: x509.Certificate, chain: list[x509.Certificate]) -> bool:
    """Self-signed certificates of sites often claim to be authorities, so that claim does not settle it."""
    claims = [each.value for each in certificate.extensions if isinstance(each.value, x509.BasicConstraints)]
    if claims and not claims[0].ca:
        return True
    issued = [each for each in chain if each.issuer == certificate.subject != each.subject]
    return not issued and any("." in name and " " not in name for name in _names(certificate))
