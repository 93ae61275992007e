"""`compress`: every coding from one fetch, and all that must stay right for each."""

import gzip
import random
import subprocess
import zlib
from concurrent.futures import ThreadPoolExecutor

import brotli
import pytest

from edged.proxy.compressors import zstd
from tests.support import CutOff, Edged, Gate, needs, ranged, reply, wait_until

DECODERS = {None: bytes, "gzip": gzip.decompress, "br": brotli.decompress, "zstd": zstd.decompress}
HTML = {"Content-Type": "text/html; charset=utf-8"}
SETTINGS = """
    compress = true
    routes = [{ prefix = "/all/", compress_personal = true }]
"""


def text(size):
    words = random.Random(0).choices([b"cache ", b"origin ", b"purge ", b"<p>", b"fresh\n"], k=size // 3)
    return b"".join(words)[:size]


PAGE = text(20_000)


@pytest.fixture(scope="module", params=[1, pytest.param(3, marks=pytest.mark.slow)])
def edge(request, tmp_path_factory, origin):
    node = Edged(
        tmp_path_factory.mktemp("compress"), origin.url, "--workers", request.param, settings=SETTINGS
    )
    yield node
    node.stop()
    assert "Traceback" not in node.log, node.log


def taking(coding, **more):
    return ({"Accept-Encoding": coding} if coding else {}) | {
        name.replace("_", "-"): v for name, v in more.items()
    }


def decoded(response):
    return DECODERS[response["content-encoding"]](response.body)


def chunk(data):
    return b"%x\r\n%b\r\n" % (len(data), data)


@pytest.mark.parametrize("size", [1000, 600_000, 3_000_000])
@pytest.mark.parametrize("sent_in", [None, "gzip"])
def test_all_codings_come_from_one_fetch_and_one_compression(edge, origin, path, size, sent_in):
    page, headers = text(size), HTML | {"ETag": '"1"', "Vary": "Accept-Encoding", "Content-MD5": "x"}
    origin.on(
        path,
        reply(gzip.compress(page, 1), headers | {"Content-Encoding": "gzip"})
        if sent_in
        else reply(page, headers),
    )
    before = edge.metric("edged_compressions_total")
    assert decoded(edge.get(path, taking("br, gzip"))) == page
    wait_until(lambda: edge.explain(path)["cached"], "it to be stored")
    edge.wait_until_stored()
    for coding in [*DECODERS] * 2:
        response = edge.get(path, taking(coding))
        assert response.hit and response["content-encoding"] == coding and decoded(response) == page
        assert response["vary"] == "Accept-Encoding"
        assert (response["etag"], response["content-md5"]) == (
            ('"1"', "x") if coding == sent_in else ('W/"1"', None)
        )
        head = edge.get(path, taking(coding), "HEAD")
        assert (head["content-encoding"], head["content-length"]) == (coding, str(len(response.body)))
        unchanged = edge.get(path, taking(coding, If_None_Match=response["etag"]))
        assert (unchanged.status, unchanged["etag"], unchanged["vary"]) == (
            304,
            response["etag"],
            response["vary"],
        )
    assert origin.count(path) == 1 and origin.last(path)["accept-encoding"] == "gzip"
    assert edge.metric("edged_compressions_total") == before + 1
    assert edge.purge(url=path) == 1 and not edge.get(path, taking("zstd"), "HEAD").hit
    wait_until(lambda: edge.explain(path)["cached"], "it to be stored again")


@pytest.mark.parametrize(
    ("accepted", "codings"),
    [
        ("gzip, deflate, br, zstd", {"br", "zstd", "gzip"}),
        ("br;q=0.5, GZIP", {"gzip"}),
        ("*, gzip;q=0, br;q=0", {"zstd"}),
        ("gzip;q=0", {None}),
        ("identity, gzip;q=0.5", {None}),
        ("deflate", {None}),
        ("gzip;q=nonsense", {None}),
    ],
)
def test_the_client_gets_only_what_it_takes(edge, origin, path, accepted, codings):
    origin.on(path, reply(PAGE, HTML | {"Vary": "Accept-Language"}))
    for _ in range(2):
        response = edge.get(path, taking(accepted))
        assert response["content-encoding"] in codings and decoded(response) == PAGE
        assert response["vary"] == "Accept-Language, Accept-Encoding"


def test_a_range_is_of_the_plain_body_and_never_joins_two_codings(edge, origin, path):
    modified = "Mon, 01 Jan 2024 00:00:00 GMT"
    origin.on(path, ranged(PAGE, HTML | {"ETag": '"1"', "Last-Modified": modified}))
    edge.get(path, taking("gzip"))
    for more in ({}, {"If_Range": '"1"'}):
        part = edge.get(path, taking("gzip", Range="bytes=10-19", **more))
        assert (part.body, part["content-encoding"], part["content-range"]) == (
            PAGE[10:20],
            None,
            "bytes 10-19/20000",
        )
    for validator in ('W/"1"', modified):
        whole = edge.get(path, taking("gzip", Range="bytes=10-19", If_Range=validator))
        assert (whole.status, decoded(whole)) == (200, PAGE)
    assert edge.get(path, taking(None, Range="bytes=-5", If_Range=modified)).body == PAGE[-5:]
    assert edge.get(path, taking("br", Range="bytes=20000-")).status == 416
    assert origin.count(path) == 1


def test_a_range_that_misses_is_fetched_plain(edge, origin, path):
    origin.on(path, ranged(PAGE, HTML | {"ETag": '"1"', "Vary": "Accept-Encoding"}))
    assert edge.get(path, taking("gzip", Range="bytes=10-19")).body == PAGE[10:20]
    assert origin.last(path)["accept-encoding"] == "identity"
    assert decoded(edge.get(path, taking("br"))) == PAGE


def test_a_revalidation_renews_every_coding_without_compressing_again(edge, origin, path):
    origin.on(path, reply(PAGE, HTML | {"ETag": '"1"'}, cache="max-age=0"), reply(status=304))
    first = edge.get(path, taking("br"))
    before = edge.metric("edged_compressions_total")
    assert decoded(edge.get(path, taking("zstd"))) == PAGE and origin.last(path)["if-none-match"] == '"1"'
    again = edge.get(path, taking("br"))
    assert again.hit and again.body == first.body and edge.metric("edged_compressions_total") == before


def test_every_coding_counts_against_the_capacity(edge, origin, path):
    origin.on(path, reply(PAGE, HTML))
    sent = sum(len(edge.get(path, taking(coding)).body) for coding in DECODERS)
    assert [each["size"] for each in edge.explain(path)["objects"]] == [sent]


@pytest.mark.parametrize(
    ("body", "headers", "cache"),
    [
        (PAGE, {"Content-Type": "image/png"}, "max-age=60"),
        (PAGE, {}, "max-age=60"),
        (PAGE, HTML, "max-age=60, no-transform"),
        (PAGE, HTML | {"Vary": "*"}, "no-transform"),
        (b"short", HTML, "max-age=60"),
        (random.Random(0).randbytes(5000), HTML, "max-age=60"),
    ],
    ids=["image", "untyped", "no-transform", "passed-no-transform", "short", "random"],
)
def test_other_bodies_are_left_alone(edge, origin, path, body, headers, cache):
    origin.on(path, reply(body, headers | {"ETag": '"1"'}, cache=cache))
    for _ in range(2):
        response = edge.get(path, taking("gzip, br"))
        assert (response.body, response["etag"], response["content-encoding"]) == (body, '"1"', None)


def test_gzip_that_may_not_be_changed_stays_a_variant(edge, origin, path):
    def answer(request):
        coded = {"Content-Encoding": "gzip"} if "gzip" in request["accept-encoding"] else {}
        body = gzip.compress(PAGE) if coded else PAGE
        return reply(body, HTML | coded | {"Vary": "Accept-Encoding"}, cache="max-age=60, no-transform")

    origin.on(path, answer)
    assert [edge.get(path, taking(coding))["content-encoding"] for coding in ["gzip", None] * 2] == [
        "gzip",
        None,
    ] * 2
    assert origin.count(path) == 2


@pytest.mark.parametrize(
    ("asked", "headers", "cache"),
    [
        ({}, {}, "private"),
        ({}, {}, "no-store"),
        ({}, {"Set-Cookie": "csrf=1"}, None),
        ({"Cookie": "user=ada"}, {}, None),
        ({"Authorization": "Basic eA=="}, {}, None),
        ({"Cookie": "user=ada"}, {"Vary": "Cookie"}, "max-age=60"),
    ],
)
def test_personal_responses_are_compressed_only_if_asked(edge, origin, path, asked, headers, cache):
    for target, coding in [(path, None), (f"/all{path}", "br")] * 2:
        origin.on(target, reply(PAGE, HTML | headers, cache=cache))
        response = edge.get(target, asked | taking("br"))
        assert (response["content-encoding"], decoded(response)) == (coding, PAGE)


@pytest.mark.parametrize("cache", [None, "max-age=60"])
def test_a_body_that_is_still_arriving_is_not_held_back(edge, origin, path, cache):
    gate, head = Gate(), reply(b"", HTML | {"Transfer-Encoding": "chunked"}, cache=cache, length=False)
    origin.on(path, [head + chunk(b"first"), gate, chunk(PAGE) + b"0\r\n\r\n"])
    with edge.connect() as client:
        client.ask(path, taking("gzip"))
        assert client.head()["content-encoding"] == "gzip"
        decoder = zlib.decompressobj(31)
        assert decoder.decompress(client.piece()) == b"first"
        gate.set()
        assert decoder.decompress(b"".join(iter(client.piece, b""))) == PAGE and decoder.eof
    again = edge.get(path, taking("zstd"))
    assert (again.hit, decoded(again)) == (cache is not None, b"first" + PAGE)


def test_an_event_stream_is_left_alone(edge, origin, path):
    gate, kind = Gate(), {"Content-Type": "text/event-stream", "Transfer-Encoding": "chunked"}
    origin.on(path, [reply(b"", kind, cache=None, length=False) + chunk(b"data: 1\n\n"), gate, b"0\r\n\r\n"])
    with edge.connect() as client:
        client.ask(path, taking("gzip"))
        assert (client.head()["content-encoding"], client.piece()) == (None, b"data: 1\n\n")
        gate.set()


def test_concurrent_misses_in_any_coding_share_the_fetch(edge, origin, path):
    origin.on(path, [gate := Gate(), reply(PAGE, HTML | {"Vary": "Accept-Encoding"})])
    with ThreadPoolExecutor(12) as pool:
        asking = [(coding, pool.submit(edge.get, path, taking(coding))) for coding in [*DECODERS] * 3]
        wait_until(lambda: origin.count(path), "the fetch")
        gate.set()
    assert all(
        (each.result()["content-encoding"], decoded(each.result())) == (coding, PAGE)
        for coding, each in asking
    )
    assert origin.count(path) == 1


@pytest.mark.parametrize("cache", ["max-age=60", "private"])
@pytest.mark.parametrize("kind", ["text/plain", "application/octet-stream"])
def test_a_client_that_takes_no_coding_gets_gzip_decoded(edge, origin, path, cache, kind):
    body = gzip.compress(PAGE) + gzip.compress(b"and more")
    origin.on(path, reply(body, {"Content-Type": kind, "Content-Encoding": "gzip"}, cache=cache))
    for _ in range(2):
        assert edge.get(path).body == PAGE + b"and more"
        assert edge.get(path, taking("gzip")).body == body


@pytest.mark.parametrize(
    ("body", "said"),
    [
        (gzip.compress(bytes(9 << 20)), "expands more than 100 times"),
        (gzip.compress(PAGE)[:-20], None),
        (b"not gzip at all", None),
    ],
    ids=["bomb", "short", "damaged"],
)
def test_gzip_that_cannot_be_decoded_is_cut_off_and_still_passes_as_it_is(edge, origin, path, body, said):
    origin.on(path, reply(body, HTML | {"Content-Encoding": "gzip"}))
    for _ in range(2):
        with pytest.raises(CutOff):
            edge.get(path)
        assert edge.get(path, taking("gzip")).body == body
    assert edge.metric("edged_task_failures_total", task="decompression") >= 2
    assert said is None or said in edge.log


def test_the_codings_outlast_a_restart(start, origin, path):
    edge = start("--compress")
    origin.on(path, reply(PAGE, HTML))
    first = edge.get(path, taking("br"))
    edge.restart()
    again = edge.get(path, taking("br"))
    assert again.hit and again.body == first.body and edge.get(path).body == PAGE


@needs("curl")
@pytest.mark.parametrize("coding", ["zstd", "br", "gzip"])
@pytest.mark.parametrize("cache", ["max-age=60", None])
def test_curl_decodes_each_coding(edge, origin, path, coding, cache):
    origin.on(path, reply(page := text(400_000), HTML, cache=cache))
    command = ["curl", "-sS", "--noproxy", "*", "--compressed", "-H", f"Accept-Encoding: {coding}", "-i"]
    for _ in range(2):
        head, _, body = subprocess.check_output([*command, edge.url + path]).partition(b"\r\n\r\n")
        assert body == page and f"Content-Encoding: {coding}".encode() in head
