"""Conversations with the shared daemon run over HTTP/2 too, apart from those about HTTP/1's own bytes."""

import copy

import pytest

from tests.support.http2_client import Http2Client

HTTP1_ONLY = {
    "test_a_field_named_in_connection_cannot_poison_its_variant",
    "test_a_malformed_upload_gets_400_and_never_looks_whole_to_the_origin",
    "test_an_old_client_learns_of_a_cut_off_body_by_a_reset",
    "test_an_origin_may_refuse_an_upload_before_it_begins",
    "test_an_upgrade_to_http2_is_not_tunnelled",
    "test_an_upload_is_streamed_and_the_next_request_follows_it",
    "test_curl_downloads_resumes_and_uploads",
    "test_expect_gets_its_continue",
    "test_fields_keep_their_order_spelling_and_bytes_and_hop_by_hop_ones_go",
    "test_no_request_chooses_the_upstream",
}


def pytest_generate_tests(metafunc):
    if "proxy" in metafunc.fixturenames:
        once = metafunc.function.__name__ in HTTP1_ONLY or "start" in metafunc.fixturenames
        metafunc.parametrize("version", ["http1"] if once else ["http1", "http2"])


@pytest.fixture
def proxy(proxy, version):
    if version == "http2":
        proxy = copy.copy(proxy)
        proxy.connect = lambda: Http2Client(proxy.port)
    return proxy
