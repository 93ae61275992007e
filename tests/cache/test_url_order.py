"""The order of URLs, against a plain search."""

from random import Random

from edged.cache.purge.url_order import NO_KEY, UrlOrder
from edged.http.purges import Purge

SITES = [b"http://a", b"https://a", b"http://a:81", b"http://ab", b"http://b"]
SEGMENTS = [b"/", b"/a", b"/ab", b"/%61", b"/%2f", b"/%2F", b"/\xff", b"/%FF", b"?q", b"0", b"1", b"2"]


def test_a_purge_finds_exactly_what_it_matches():
    chance, order, held = Random(1), UrlOrder(), {}

    def path(most):
        return b"/" + b"".join(chance.choices(SEGMENTS, k=chance.randrange(most)))

    for step in range(9000):
        if held and chance.random() < (0.2 if step < 4000 else 0.8):
            key = chance.choice(list(held))
            order.remove(key, held.pop(key))
        else:
            key = step << chance.choice([0, 16, 32])
            held[key] = chance.choice(SITES) + path(5) if step % 7 else b"http://a/many-slices"
            order.add(key, held[key])
        if step == 4000:
            assert list(order.sites(b"http://a:")) == [b"http://a:81"]
        if step % 60 == 0:
            host = chance.choice([b"//", b"//a", b"//a:81"])
            purge = Purge(chance.choice(["url", "prefix"]), host + path(3))
            found = [
                key for key in order.covered(purge.normal_value, purge.kind == "prefix") if key != NO_KEY
            ]
            value = purge.value if host != b"//" or purge.value.startswith(b"////") else purge.value[2:]
            assert sorted(found) == sorted(
                k for k, url in held.items() if Purge(purge.kind, value).matches(url, ())
            )
    assert len(order) == len(held)


def test_keys_may_leave_and_come_between_steps():
    order = UrlOrder()
    for key in range(3000):
        order.add(key, b"http://a/%d/%d" % (key % 3, key))
    found = []
    for key in order.covered(b"//a/1/", True):
        found.append(key)
        order.remove(key, b"http://a/1/%d" % key)
        order.add(key + 3000, b"http://a/0/%d" % key)
    assert sorted(found) == list(range(1, 3000, 3))


def test_purges_find_the_same_keys_during_a_load_and_while_its_leaves_are_cut_down():
    order, keys = UrlOrder(), Random(2).sample(range(60_000), 60_000)
    order.begin_loading()
    for key in keys:
        order.add(key, b"http://a/%05d" % key if key % 100 else b"http://a/12-many-slices")

    def check():
        found = sorted(order.covered(b"//a/12", True))
        assert found == sorted({*range(12_000, 13_000), *range(0, 60_000, 100)})

    check()
    while_loading = len(order._leaves)
    for step, _ in enumerate(order.end_loading()):
        if step % 50 == 0:
            check()
    check()
    *others, slices = sorted(leaf.count for leaf in order._leaves)
    assert while_loading < len(others) and others[-1] < 180 and slices >= 600
