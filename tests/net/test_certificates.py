"""Certificates' files: what is refused, and which renewals are taken."""

import datetime
import re
import socket

import pytest
from cryptography.hazmat.primitives import serialization

from edged import clock
from edged.daemon.renewal import Renewal, WatchedCertificate, read_certificates
from edged.errors import UserError
from edged.listener_settings import CertificateSettings, ListenerSettings
from edged.net import certificate_files
from edged.net.sockets import bind_all
from edged.settings import Settings
from edged.stats import Stats
from tests.support import free_port
from tests.support.certificates import AUTHORITY, ISSUER, issue

CHAIN, KEY = issue("a.test", "*.a.test")
OTHER_CHAIN, OTHER_KEY = issue("b.test")
LEAF = CHAIN.removesuffix(ISSUER.cert_pem.bytes())
ENCRYPTED = serialization.load_pem_private_key(KEY, None).private_bytes(
    serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.BestAvailableEncryption(b"x")
)


def written(directory, chain, key):
    (directory / "site.pem").write_bytes(chain)
    (directory / "site.key").write_bytes(key)
    return CertificateSettings(cert=directory / "site.pem", key=directory / "site.key")


def year(number):
    return datetime.datetime(number, 1, 1, tzinfo=datetime.UTC)


REFUSED = {
    "site.key is not the key of": (CHAIN, OTHER_KEY),
    "site.pem holds two sites' certificates, for a.test and b.test": (CHAIN + OTHER_CHAIN, KEY),
    "site.pem must begin with the site's certificate": (ISSUER.cert_pem.bytes() + LEAF, KEY),
    "site.key holds more than one private key": (CHAIN, KEY + OTHER_KEY),
    "site.pem is cut short": (CHAIN[:-100], KEY),
    "site.pem holds a damaged certificate": (CHAIN[:100] + CHAIN[164:], KEY),
    "site.key holds a damaged key": (CHAIN, KEY[:40] + KEY[60:]),
    "site.pem holds no certificate": (KEY, CHAIN),
    "site.key holds no private key": (CHAIN, b""),
    "site.key holds an encrypted key": (CHAIN, ENCRYPTED),
    "site.pem is larger than 1 MiB": (CHAIN + bytes(1 << 20), KEY),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_wrong_file_is_refused_by_name(tmp_path, message):
    with pytest.raises(UserError, match=re.escape(f"{tmp_path}/{message}")):
        certificate_files.read(written(tmp_path, *REFUSED[message]))


@pytest.mark.parametrize(
    "chain",
    [
        LEAF + CHAIN + AUTHORITY.cert_pem.bytes(),
        KEY + CHAIN,
        b"\xef\xbb\xbf" + CHAIN.replace(b"\n", b" \r\n"),
        CHAIN.decode().encode("utf-16"),
        b"subject=caf\xe9\n" + CHAIN.replace(b"-\n-", b"--").rstrip(),
    ],
    ids=["repeated-and-root", "with-key", "windows", "utf-16", "joined"],
)
def test_an_untidy_file_is_taken(tmp_path, chain):
    certificate = certificate_files.read(written(tmp_path, chain, KEY))
    assert certificate.names == ("a.test", "*.a.test")
    assert certificate.pem.startswith(CHAIN)


@pytest.mark.parametrize(
    ("files", "fault"),
    [
        ((CHAIN[:-100], KEY), "is cut short"),
        ((OTHER_CHAIN, OTHER_KEY), "is no longer for a.test"),
        (issue("a.test", not_after=year(2001)), "expired on 2001"),
        (issue("a.test", not_before=year(2900)), "is not valid before 2900"),
    ],
    ids=["half-written", "another-sites", "expired", "early"],
)
async def test_a_wrong_renewal_is_logged_once_and_the_next_is_taken(tmp_path, caplog, files, fault):
    renewal = Renewal([WatchedCertificate(written(tmp_path, CHAIN, KEY))], Stats())
    written(tmp_path, *files)
    assert [await renewal.check(clock.now()) for _ in range(4)] == [False] * 4
    assert caplog.text.count(fault) == 1
    written(tmp_path, *issue("a.test", "c.test"))
    assert [await renewal.check(clock.now()) for _ in range(3)] == [False, True, False]
    assert renewal.keyring().certificates[0].names == ("a.test", "c.test")


async def test_the_ticket_key_is_replaced_twice_a_day():
    renewal = Renewal([], Stats())
    assert [await renewal.check(clock.now() + hours * 3600) for hours in (11, 13, 14)] == [False, True, False]


def test_tls_needs_a_certificate():
    with pytest.raises(UserError, match="TLS needs a certificate"):
        read_certificates(Settings(origin="http://127.0.0.1:1", listeners=[{"address": 1, "tls": True}]))


def test_a_unix_socket_replaces_only_one_that_is_dead(tmp_path):
    def bind(name):
        with bind_all([ListenerSettings(address=f"unix:{tmp_path / name}")]) as (bound,):
            socket.close(bound.descriptor)

    (tmp_path / "file").write_text("kept")
    socket.create_server(str(tmp_path / "dead"), family=socket.AF_UNIX).close()
    with socket.create_server(str(tmp_path / "live"), family=socket.AF_UNIX):
        for name in ("file", "live"):
            with pytest.raises(UserError, match=f"unix:{tmp_path / name}: Address already in use"):
                bind(name)
    bind("dead")
    assert sorted(each.name for each in tmp_path.iterdir()) == ["file", "live"]


def test_one_port_can_have_a_listener_for_each_family():
    port = free_port()
    with (
        bind_all([ListenerSettings(address=f"{host}:{port}") for host in ("[::]", "127.0.0.1")]) as bound,
        socket.socket(fileno=bound[0].descriptor) as six,
        socket.socket(fileno=bound[1].descriptor),
    ):
        assert six.getsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY)
