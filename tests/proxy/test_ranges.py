"""Ranges of stored responses, and large objects in slices."""

import email
import itertools
import random

import pytest

from tests.support import CutOff, Origin, ranged, reply, wait_until

MIB = 1 << 20
OLD, NEW = (random.Random(seed).randbytes(6 * MIB + 123) for seed in (1, 2))


def span(first, last=""):
    return {"Range": f"bytes={first}-{last}"}


def asked(origin, path):
    return [request["range"] for request in origin.requests[path]]


@pytest.mark.parametrize(
    ("headers", "status", "body", "content_range"),
    [
        (span(2, 4), 206, b"234", "bytes 2-4/10"),
        (span(7), 206, b"789", "bytes 7-9/10"),
        (span("", 2), 206, b"89", "bytes 8-9/10"),
        (span(8, 99), 206, b"89", "bytes 8-9/10"),
        (span(10), 416, None, "bytes */10"),
        (span(4, 2), 200, b"0123456789", None),
        ({"Range": "bytes=0-8,1-9"}, 200, b"0123456789", None),
        (span(2, 4) | {"If-Range": '"1"'}, 206, b"234", "bytes 2-4/10"),
        (span(2, 4) | {"If-Range": '"2"'}, 200, b"0123456789", None),
        (span(2, 4) | {"If-Range": 'W/"1"'}, 200, b"0123456789", None),
    ],
)
def test_a_range_is_cut_from_a_stored_response(proxy, origin, path, headers, status, body, content_range):
    origin.on(path, reply("0123456789", {"ETag": '"1"'}))
    proxy.get(path)
    response = proxy.get(path, headers)
    assert (response.status, response["content-range"], response.hit) == (status, content_range, True)
    assert body in (None, response.body)


def test_several_ranges_come_as_multipart(proxy, origin, path):
    origin.on(path, reply("0123456789", {"Content-Type": "text/plain"}))
    proxy.get(path)
    response = proxy.get(path, {"Range": "bytes=0-1, -3"})
    message = email.message_from_bytes(
        f"Content-Type: {response['content-type']}\n\n".encode() + response.body
    )
    parts = [(part["content-range"], part.get_payload()) for part in message.get_payload()]
    assert parts == [("bytes 0-1/10", "01"), ("bytes 7-9/10", "789")]


def test_a_seek_fetches_only_its_slices_and_a_second_one_fetches_nothing(proxy, origin, path):
    origin.on(path, ranged(OLD, {"ETag": '"1"'}))
    first, last = 4 * MIB + 5, 5 * MIB + 7
    miss = proxy.get(path, span(first, last))
    wait_until(lambda: len(proxy.explain(path)["objects"]) == 2, "the rest of the second slice")
    hit = proxy.get(path, span(first, last))
    assert miss.body == hit.body == OLD[first : last + 1]
    assert (miss.hit, hit.hit, hit["content-range"]) == (False, True, f"bytes {first}-{last}/{len(OLD)}")
    assert asked(origin, path) == [f"bytes={n * MIB}-{(n + 1) * MIB - 1}" for n in (4, 5)]
    assert proxy.get(path, span("", 200)).body == OLD[-200:]


def test_slices_add_up_to_the_whole_object(proxy, origin, path):
    origin.on(path, ranged(OLD, {"ETag": '"1"'}))
    proxy.get(path, span(0, 3 * MIB - 1))
    assert proxy.get(path, span(0)).body == OLD
    whole = proxy.get(path)
    assert (whole.status, whole.hit, whole["content-range"], whole.body == OLD) == (200, True, None, True)
    assert len(set(asked(origin, path))) == origin.count(path) == 7
    assert proxy.purge(url=path) == 7


def test_a_short_range_passes_unchanged_and_is_stored_but_never_taken_for_the_whole(proxy, origin, path):
    origin.on(path, ranged(b"0123456789"))
    assert proxy.get(path, span(2, 6)).body == b"23456"
    inside = proxy.get(path, span(3, 4))
    assert (inside.body, inside.hit) == (b"34", True)
    assert proxy.get(path).body == b"0123456789"
    assert asked(origin, path) == ["bytes=2-6", None]


def test_a_new_version_replaces_the_old_slices_before_any_byte_is_sent(proxy, origin, path):
    origin.on(path, ranged(OLD, {"ETag": '"1"'}))
    proxy.get(path, span(0, 2 * MIB - 1))
    origin.on(path, ranged(NEW, {"ETag": '"2"'}))
    response = proxy.get(path, span(0))
    assert (response["etag"], response.body == NEW) == ('"2"', True)


def test_a_version_that_changes_mid_response_cuts_it_off(proxy, origin, path):
    origin.on(path, *[ranged(OLD, {"ETag": '"1"'})] * 3, ranged(NEW, {"ETag": '"2"'}))
    with pytest.raises(CutOff):
        proxy.get(path, span(0))
    assert proxy.get(path, span(0)).body == NEW


def test_pieces_without_a_strong_validator_are_never_joined(proxy, origin, path):
    origin.on(path, ranged(OLD, {"ETag": 'W/"1"'}))
    proxy.get(path, span(0, 100))
    origin.on(path, ranged(NEW, {"ETag": 'W/"1"'}))
    assert proxy.get(path, span(0, 2 * MIB)).body == NEW[: 2 * MIB + 1]


def test_ranges_of_a_private_object_pass_as_the_client_sent_them(proxy, origin, path):
    origin.on(path, ranged(OLD, {"ETag": '"1"'}, cache="private"))
    assert [proxy.get(path, span(5)).body == OLD[5:] for _ in range(2)] == [True, True]
    assert asked(origin, path)[1:] == ["bytes=5-", "bytes=5-"]


def test_an_origin_that_ignores_ranges_is_asked_once(proxy, origin, path):
    origin.on(path, reply(OLD))
    assert proxy.get(path, span(3 * MIB)).body == OLD[3 * MIB :]
    assert proxy.get(path, span(10, 19)).body == OLD[10:20]
    assert origin.count(path) == 1


def test_a_range_past_the_end_gets_416_with_or_without_slices(proxy, origin, path):
    origin.on(path, ranged(OLD, {"ETag": '"1"'}))
    assert proxy.get(path, span(9 * MIB)).status == 416
    proxy.get(path, span(0, 9))
    for first in (9 * MIB, len(OLD)):
        response = proxy.get(path, span(first))
        assert (response.status, response["content-range"]) == (416, f"bytes */{len(OLD)}")


def test_resuming_past_the_end_of_a_new_version_gets_all_of_it(proxy, origin, path):
    origin.on(path, ranged(b"short", {"ETag": '"2"'}))
    assert proxy.get(path, span(5 * MIB) | {"If-Range": '"1"'}).body == b"short"


def test_an_open_range_is_cached_whole_if_its_slices_cannot_be_joined(proxy, origin, path):
    origin.on(path, ranged(OLD))
    answers = [proxy.get(path, span(0)) for _ in range(2)]
    assert [(a.status, a.hit, a.body == OLD) for a in answers] == [(206, False, True), (206, True, True)]


def test_a_validator_that_never_repeats_costs_no_plain_request(proxy, origin, path):
    numbers = itertools.count()
    origin.on(path, lambda _: ranged(OLD, {"ETag": f'"{next(numbers)}"'}))
    proxy.get(path, span(0, 1))
    assert proxy.get(path, span(5)).body == OLD[5:]
    assert proxy.get(path).body == OLD


def test_one_objects_slices_come_from_one_server(start, path):
    one, two = Origin(), Origin()
    one.on(path, ranged(OLD, {"ETag": '"1"'})), two.on(path, ranged(OLD, {"ETag": '"2"'}))
    assert start("--origin", two.url, origin=one.url).get(path, span(0)).body == OLD
    assert {one.count(path), two.count(path)} == {0, 7}
    one.close(), two.close()


def test_a_206_longer_than_it_says_is_cut_off_and_not_stored(proxy, origin, path):
    lying = {"Transfer-Encoding": "chunked", "Content-Range": "bytes 0-4/5"}
    origin.on(path, reply("a\r\n01234EXTRA\r\n0\r\n\r\n", lying, 206, length=False))
    with pytest.raises(CutOff):
        proxy.get(path, span(0, 4))
    assert not proxy.explain(path)["cached"]


@pytest.mark.parametrize("quirk", ["ends-past-the-file", "only-the-first", "short"])
def test_an_origin_that_is_picky_about_ranges_still_gives_the_whole_file(proxy, origin, path, quirk):
    body, tag = random.Random(5).randbytes(2_500_000), {"ETag": '"1"'}

    def answer(request):
        first, last = (int(end or 0) for end in request["range"].removeprefix("bytes=").split("-"))
        if last >= len(body) if quirk == "ends-past-the-file" else first >= 2 << 20:
            if quirk != "short":
                return reply(body, tag)
            last = min(last, first + 99_999)
        span = {"Content-Range": f"bytes {first}-{last}/{len(body)}"}
        return reply(body[first : last + 1], tag | span, 206)

    origin.on(path, answer)
    assert proxy.get(path, {"Range": "bytes=0-"}).body == body


CHECKSUMS = {"Content-MD5": "a", "Content-Digest": "sha-256=:YQ==:", "X-Amz-Checksum-Crc32": "c"}


def test_a_checksum_labels_only_the_bytes_that_it_was_made_of(proxy, origin, path):
    origin.on(path, reply("0123456789", CHECKSUMS | {"Repr-Digest": "sha-256=:Yg==:", "ETag": '"1"'}))
    assert [proxy.get(path)["content-md5"] for _ in range(2)] == ["a", "a"]
    for asked in ({"Range": "bytes=1-2"}, {"Range": "bytes=1-2,4-5"}, {"If-None-Match": '"1"'}):
        response = proxy.get(path, asked)
        assert [response[name] for name in CHECKSUMS] == [None] * 3
        assert response["repr-digest"] == "sha-256=:Yg==:"
    assert proxy.get(path, method="HEAD")["content-digest"] is None


def test_a_slices_checksum_does_not_label_the_joined_body(proxy, origin, path):
    origin.on(path, ranged(bytes(2_500_000), CHECKSUMS | {"ETag": '"1"'}))
    for asked in ({"Range": "bytes=0-"}, None):
        response = proxy.get(path, asked)
        assert (len(response.body), response["content-md5"]) == (2_500_000, None)


def test_an_encoded_body_is_not_sent_as_several_parts(proxy, origin, path):
    origin.on(path, reply("0123456789", {"Content-Encoding": "gzip"}))
    proxy.get(path)
    assert proxy.get(path, {"Range": "bytes=1-2,4-5"}).body == b"0123456789"
