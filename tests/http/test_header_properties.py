"""Seeded properties of the header parsers: exact on what is valid, and calm on anything else."""

from datetime import UTC, datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edged.http import cache_control, cacheability, freshness, ranges, urls, validators, vary
from edged.http.dates import parse_date
from edged.http.headers import Headers, split_list
from edged.net.request_parser import BadRequest, RequestParser, Sites
from edged.route_settings import RouteSettings

NOW = 1_800_000_000.0
WORDS = """
    max-age s-maxage no-store no-cache private public stale-if-error max-stale bytes gzip br en q W/ * chunked
    close upgrade for host proto https Sun Sunday Nov GMT 06 1994 08:49:37 0 1 0.5 -1 99999999999999999999999
"""
noise = st.lists(
    st.sampled_from(
        [word.encode() for word in WORDS.split()] + [bytes([mark]) for mark in b' ,=;"\\-/:\t?%@([']
    )
    | st.binary(max_size=3),
    max_size=12,
).map(b"".join)
NAMES = """
    cache-control cdn-cache-control age date expires last-modified etag vary accept-encoding accept-language
    content-language range if-range if-none-match if-modified-since content-range surrogate-key cookie host
    connection upgrade content-length transfer-encoding forwarded x-forwarded-host x-forwarded-proto
"""
lines = st.lists(st.tuples(st.sampled_from([name.encode() for name in NAMES.split()]), noise), max_size=6)
CONTROLS = bytes([*range(9), *range(10, 32), 127])
fields = lines.map(lambda pairs: Headers([(name, value.translate(None, CONTROLS)) for name, value in pairs]))


@settings(max_examples=400)
@given(fields, fields)
def test_no_field_value_breaks_a_rule(request, response):
    cacheability.refusal(200, request, response, cookies_allowed=False)
    assert b"" not in cacheability.tags(response)
    terms = freshness.of_response(200, response, NOW, RouteSettings())
    age = freshness.initial_age(response, 0.5, NOW)
    assert terms.lifetime >= 0 and age >= 0.5
    verdict = freshness.reuse(
        terms, cache_control.of_request(request), age, age - terms.lifetime, age < terms.lifetime
    )
    assert age < terms.lifetime or verdict is not freshness.Reuse.FRESH
    assert not (terms.never_stale and age >= terms.lifetime) or verdict is freshness.Reuse.VALIDATE
    validators.not_modified(request, 200, response, NOW), validators.range_applies(request, response, NOW)
    ranges.parse_content_range(response.get(b"content-range"))
    for span in ranges.spans(ranges.parse_range(request.get(b"range")), 1000) or ():
        assert 0 <= span.start < span.stop <= 1000


@given(
    st.lists(st.sampled_from([b"accept-encoding", b"accept-language", b"cookie", b"range"]), min_size=1),
    fields,
)
def test_a_request_selects_the_variant_that_it_fetched(names, request):
    request = Headers([(name, value.translate(None, b"\0\1")) for name, value in request.lines])
    for share in (False, True):
        variant = vary.variant_of(request, Headers([(b"Vary", b", ".join(names))]), share_codings=share)
        assert vary.matches(variant, request)


@settings(max_examples=400)
@given(lines, st.booleans())
def test_a_head_is_refused_or_what_is_picked_out_agrees_with_its_lines(pairs, trusted):
    block = b"Host: a\r\n" + b"".join(b"%b:%b\r\n" % pair for pair in pairs) + b"\r\n"
    if block.find(b"\r\n\r\n") != len(block) - 4:
        return
    try:
        request = RequestParser(Sites(b"http", b"own"), b"-", trusted).parse(b"GET / HTTP/1.1\r\n" + block)
    except BadRequest as refusal:
        assert refusal.status == 400
        return
    received, forwarded = request.headers, request.forwarded()
    assert urls.split(request.site) == (request.site, b"/")
    assert all(received.get(name) == received.values.get(name) for name in map(str.encode, NAMES.split()))
    assert not request.framing or b"content-length" in received or b"transfer-encoding" in received
    assert not {b"host", b"forwarded", b"transfer-encoding", b"connection"} & forwarded.values.keys()
    assert not set(b"\r\n\0") & set(b"".join(value for _, value in forwarded.lines))


@given(st.datetimes(datetime(1980, 1, 1), datetime(2070, 1, 1)), st.sampled_from([str.lower, str.upper, str]))
def test_all_three_date_formats_are_read_in_any_case(moment, case):
    moment = moment.replace(microsecond=0, tzinfo=UTC)
    for form in ("%a, %d %b %Y %H:%M:%S GMT", "%A, %d-%b-%y %H:%M:%S GMT", "%a %b %e %H:%M:%S %Y"):
        assert parse_date(case(moment.strftime(form)).encode(), NOW) == moment.timestamp()


@pytest.mark.parametrize(
    "value",
    [
        b"0",
        b"Sun, 06 Nov 2094 08:49:37 UTC",
        b"Sun 06 Nov 2094 08:49:37 GMT",
        b"Sun, 06 Nov 94 08:49:37 GMT",
        b"Sun, 06 Nov 2094 8:49:37 GMT",
        b"Sun, 31 Nov 2094 08:49:37 GMT",
        b"Sun, 06 Nov 0000 08:49:37 GMT",
    ],
)
def test_a_malformed_expires_means_expired(value):
    assert (
        freshness.of_response(
            200, Headers([(b"Expires", value)]), NOW, RouteSettings(default_ttl=600)
        ).lifetime
        == 0
    )


@given(st.integers(0, 10**30), st.integers(0, 5), noise)
def test_seconds_are_clamped_and_a_quoted_string_holds_no_directive(seconds, zeros, text):
    quoted = b'"%b, no-store"' % text.replace(b"\\", b"\\\\").replace(b'"', b'\\"')
    value = b"x=%b, MAX-AGE=%b%d" % (quoted, b"0" * zeros, seconds)
    parsed = cache_control.parse_cache_control(value)
    assert (parsed.seconds("max-age"), parsed.has("no-store")) == (min(seconds, 2**31), False)
    assert len(split_list(value)) == 2


@given(st.integers(0, 30), st.integers(0, 30), st.integers(1, 20))
def test_a_range_selects_what_slicing_does(first, more, total):
    body = range(total)
    cases = {b"%d-%d" % (first, first + more): body[first : first + more + 1], b"%d-" % first: body[first:]}
    for spec, expected in (cases | {b"-%d" % (more + 1): body[-more - 1 :]}).items():
        assert ranges.spans(ranges.parse_range(b"bytes=" + spec), total) == ([expected] if expected else [])


@given(noise)
def test_no_target_or_location_breaks_routing(text):
    assert b"/../" not in urls.routing_paths(b"/" + text)[1]
    resolved = urls.resolve(b"http://a/b", text)
    assert resolved is None or resolved[1].startswith(b"/")
    assert urls.rewrite_query(b"/?" + text, False, None) == b"/?" + text
