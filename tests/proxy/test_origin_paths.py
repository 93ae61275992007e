"""An origin under a path, and a route whose prefix the origin does not have."""

import pytest

from tests.support import Edged, reply


@pytest.fixture(scope="module")
def edge(tmp_path_factory, origin):
    settings = f"""
        routes = [
            {{ prefix = "/files/", strip_prefix = true, origin = "{origin.url}/bucket/" }},
            {{ prefix = "/app", strip_prefix = true, origin = "{origin.url}" }},
        ]
    """
    node = Edged(tmp_path_factory.mktemp("paths"), f"{origin.url}/site", settings=settings)
    yield node
    node.stop()


@pytest.mark.parametrize(
    ("asked", "sent"),
    [
        ("/a%20b?c=/../d", "/site/a%20b?c=/../d"),
        ("/files/a", "/bucket/a"),
        ("/%66iles/%62", "/bucket/%62"),
        ("/app/inner?d", "/inner?d"),
        ("/applied?e", "/lied?e"),
    ],
)
def test_the_origin_gets_its_own_path(edge, origin, asked, sent):
    origin.on(sent.partition("?")[0], reply())
    assert [edge.get(asked).hit for _ in range(2)] == [False, True]
    assert origin.last(sent.partition("?")[0]).target == sent


@pytest.mark.parametrize(
    "target", ["/../other", "/files/%2e%2e/files/x", "/files/..;/x", "/files/..\\x", "/app../x", "//files/x"]
)
def test_no_path_leads_out_of_it(edge, target):
    assert edge.get(target).status == 400


@pytest.mark.parametrize(
    ("asked", "sent", "location", "public"),
    [
        ("/files/r", "/bucket/r", "{origin}/bucket/r/", "http://site.test/files/r/"),
        ("/files/r", "/bucket/r", "/bucket/r/?a", "/files/r/?a"),
        ("/files/r", "/bucket/r", "/buckets", "/buckets"),
        ("/files/r", "/bucket/r", "http://other.test/bucket/r", "http://other.test/bucket/r"),
        ("/app/moved", "/moved", "/login", "/app/login"),
        ("/app/moved", "/moved", "/app/login", "/app/login"),
        ("/r", "/site/r", "/site//other.test", "/other.test"),
    ],
)
def test_a_redirect_names_the_public_path(edge, origin, asked, sent, location, public):
    origin.on(sent, reply("", {"Location": location.format(origin=origin.url)}, 302, cache=None))
    assert edge.get(asked)["location"] == public
