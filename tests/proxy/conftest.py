"""Conversations with a shared daemon run over HTTP/2 too, apart from those about HTTP/1's own bytes."""

import pytest

from tests.support import Edged
from tests.support.http2_client import Http2Client

HTTP1_ONLY = {
    "test_a_field_named_in_connection_cannot_poison_its_variant",
    "test_a_malformed_upload_gets_400_and_never_looks_whole_to_the_origin",
    "test_a_parameter_is_checked_before_it_is_dropped",
    "test_a_purge_covers_what_its_sender_means",
    "test_a_sender_may_hang_up_at_once",
    "test_a_shops_tags_are_taken_both_ways_and_kept_from_clients",
    "test_an_old_client_learns_of_a_cut_off_body_by_a_reset",
    "test_an_origin_may_refuse_an_upload_before_it_begins",
    "test_an_upgrade_to_http2_is_not_tunnelled",
    "test_an_upload_is_streamed_and_the_next_request_follows_it",
    "test_curl_downloads_resumes_and_uploads",
    "test_expect_gets_its_continue",
    "test_fields_keep_their_order_spelling_and_bytes_and_hop_by_hop_ones_go",
    "test_no_request_chooses_the_upstream",
    "test_no_spelling_shows_the_origin_other_values_than_the_key",
}
SHARED_DAEMONS = {"proxy", "edge", "node", "routed"}


def pytest_generate_tests(metafunc):
    fixtures = set(metafunc.fixturenames)
    if fixtures & SHARED_DAEMONS and "start" not in fixtures and metafunc.function.__name__ not in HTTP1_ONLY:
        http2 = pytest.param("http2", marks=() if "proxy" in fixtures else pytest.mark.slow)
        metafunc.parametrize("version", ["http1", http2], indirect=True)


def pytest_collection_modifyitems(items):
    """To save time, only `proxy` runs HTTP/2 with several workers."""

    def is_spared(item):
        given = item.callspec.params if hasattr(item, "callspec") else {}
        return given.get("version") == "http2" and 3 in (given.get("edge"), given.get("node"))

    items[:] = [item for item in items if not is_spared(item)]


@pytest.fixture(autouse=True)
def version(request, monkeypatch):
    if getattr(request, "param", None) == "http2":
        monkeypatch.setattr(Edged, "connect", lambda node, tls=None: Http2Client(node.port, tls))
