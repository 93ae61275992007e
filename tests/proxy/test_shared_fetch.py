"""Concurrent misses."""

import contextlib
import random
import signal
import socket
import struct

import pytest

from tests.support import CutOff, Gate, Origin, reply, wait_until

CHUNKED = {"Transfer-Encoding": "chunked"}


@pytest.fixture
def crowd(proxy, origin, path):
    """Sends requests, the first ahead of the others, and returns once edged has read them all."""
    with contextlib.ExitStack() as stack:

        def send(*headers):
            before = origin.count(path)
            clients = [stack.enter_context(proxy.connect()) for _ in headers]
            clients[0].ask(path, headers[0])
            wait_until(lambda: origin.count(path) > before)
            for client, each in zip(clients[1:], headers[1:], strict=True):
                client.ask(path, each)
            # Their bytes were there before this request's, which takes many turns of the loop.
            proxy.get("/unscripted"), proxy.get("/unscripted")
            return clients

        yield send


def test_one_fetch_is_streamed_to_all_as_it_arrives(proxy, origin, path, crowd):
    head, rest = Gate(), Gate()
    origin.on(path, [head, reply("first", length=11), rest, b"second"])
    clients = crowd(*[None] * 10)
    head.set()
    heads = [client.head() for client in clients]
    assert {client.piece() for client in clients} == {b"first"}
    with proxy.connect() as late:
        late.ask(path)
        assert "collapsed" in late.head().cache_status
        rest.set()
        assert b"".join(iter(late.piece, b"")) == b"firstsecond"
    assert {client.piece() for client in clients} == {b"second"}
    assert ["collapsed" in each.cache_status for each in heads] == [False] + [True] * 9
    assert proxy.get(path).hit
    assert origin.count(path) == 1


def test_the_fetch_outlives_the_client_that_began_it(proxy, origin, path, crowd):
    gate = Gate()
    origin.on(path, [gate, reply("whole")])
    leader, waiter = crowd(None, None)
    leader.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    leader.socket.close()
    proxy.get("/unscripted")
    gate.set()
    assert waiter.response().body == b"whole"
    assert proxy.get(path).hit
    assert origin.count(path) == 1


@pytest.mark.parametrize(
    "private", [{"cache": "private"}, {"headers": {"Set-Cookie": "a=1"}}, {"cache": "no-cache"}]
)
def test_a_private_reply_reaches_no_waiter_and_they_go_on_in_parallel(origin, path, crowd, private):
    first, others = Gate(), Gate()
    origin.on(path, lambda r: [first if r["x-user"] == "0" else others, reply(r["x-user"], **private)])
    clients = crowd(*({"X-User": str(user)} for user in range(6)))
    first.set()
    wait_until(lambda: origin.count(path) == 6, "all waiters to be at the origin at once")
    others.set()
    assert [client.response().body for client in clients] == [b"%d" % user for user in range(6)]


def test_waiters_for_another_variant_share_a_fetch_of_their_own(origin, path, crowd):
    gate = Gate()
    origin.on(path, lambda request: [gate, reply(request["x-kind"], {"Vary": "X-Kind"})])
    clients = crowd(*({"X-Kind": kind} for kind in "aabbbcc"))
    gate.set()
    assert b"".join(client.response().body for client in clients) == b"aabbbcc"
    assert origin.count(path) == 3


def test_an_origins_failure_is_shared_and_not_repeated_for_each_waiter(origin, path, crowd):
    gate = Gate()
    origin.on(path, [gate, b"nonsense\r\n\r\n"])
    clients = crowd(*[None] * 5)
    gate.set()
    assert {client.response().status for client in clients} == {502}
    assert origin.count(path) == 1


@pytest.mark.parametrize(
    "start", [reply("part", length=100), reply("4\r\npart\r\n", CHUNKED, length=False)], ids=str
)
def test_a_cut_off_body_is_not_stored_and_looks_whole_to_nobody(proxy, origin, path, crowd, start):
    gate = Gate()
    origin.on(path, [gate, start, Origin.CLOSE], reply("whole"))
    clients = crowd(None, None)
    gate.set()
    for client in clients:
        with pytest.raises(CutOff):
            client.response()
    assert proxy.get(path).body == b"whole"


def test_an_old_client_learns_of_a_cut_off_body_by_a_reset(proxy, origin, path):
    origin.on(path, [reply("4\r\npart\r\n", CHUNKED, length=False), Origin.CLOSE])
    with proxy.connect() as client:
        client.send(b"GET %b HTTP/1.0\r\n\r\n" % path.encode())
        with pytest.raises(CutOff):
            client.response()


def test_a_reader_that_has_stopped_holds_up_nobody(proxy, origin, path, crowd):
    body, gate = random.Random(1).randbytes(20_000_000), Gate()
    origin.on(path, [gate, reply(body)])
    stopped, eager = crowd(None, None)
    gate.set()
    assert eager.response().body == body
    assert proxy.get(path).hit
    assert stopped.response().body == body


def test_a_body_that_outgrows_the_limit_still_reaches_its_readers(start, origin, path):
    node, body = start(settings='max_object_size = "300KiB"'), random.Random(2).randbytes(5_000_000)
    origin.on(path, reply(b"%x\r\n%b\r\n0\r\n\r\n" % (len(body), body), CHUNKED, length=False))
    assert [node.get(path).body == body for _ in range(2)] == [True, True]
    assert (node.explain(path)["reason"], origin.count(path)) == ("too-large", 2)


@pytest.mark.parametrize("cache", [None, "no-cache", "max-age=0", "max-age=0, must-revalidate"])
def test_a_response_with_no_lifetime_is_not_shared_even_within_one_turn(proxy, origin, path, cache):
    origin.on(path, lambda request: reply(request["cookie"], {"ETag": f'"{request["cookie"]}"'}, cache=cache))
    with proxy.connect() as one, proxy.connect() as two:
        one.request("/unscripted"), two.request("/unscripted")
        proxy.process.send_signal(signal.SIGSTOP)
        one.ask(path, {"Cookie": "one"}), two.ask(path, {"Cookie": "two"})
        proxy.process.send_signal(signal.SIGCONT)
        assert (one.response().body, two.response().body) == (b"one", b"two")


def test_past_the_limit_a_stalled_reader_is_cut_off_so_that_another_goes_on(start, origin, path):
    node, gate, body = start(settings='max_object_size = "300KiB"'), Gate(), bytes(40_000_000)
    origin.on(path, [reply("", CHUNKED, length=False), gate, b"%x\r\n%b\r\n0\r\n\r\n" % (len(body), body)])
    with node.connect() as stalled, node.connect() as eager:
        for client in (stalled, eager):
            client.ask(path)
            client.head()
        gate.set()
        assert sum(map(len, iter(eager.piece, b""))) == len(body)
        with pytest.raises(CutOff):
            list(iter(stalled.piece, b""))
