"""A busy node observes little, and its shares stay right."""

from collections import Counter
from random import Random

import pytest

from edged.http import request_rules
from edged.http.headers import Headers
from edged.http.messages import Request, usual_head
from edged.http.observations import Observations, unpack
from edged.net.origin import OriginConnection, OriginResponse
from edged.net.upstream import Upstreams
from edged.proxy.cache_request import CacheRequest, NodeLines
from edged.proxy.sampling import Sampler
from edged.settings import Settings
from edged.stats import Stats


class Site:
    def __init__(self):
        self.observations, self._stats = Observations(), Stats()
        self._sampler = Sampler(self.observations)
        self._upstreams = Upstreams(Settings(origin="http://127.0.0.1:1"), self._stats)
        self._route = self._upstreams.router.routes[0]
        self._connection, self._node = OriginConnection(), NodeLines("node")

    def answer(self, target, at, asked_with=(), answered_with=()):
        request = Request(b"GET", target, Headers(list(asked_with)))
        request.site = b"http://site.test"
        url = request_rules.stored_url(request, self._route)
        asked = CacheRequest(request, self._route, self._upstreams.of(self._route), self._node, url)
        response = OriginResponse(self._connection, None, self._stats)
        response.status, response.head = 200, usual_head(200, Headers(list(answered_with)))
        self._sampler.answered(asked, response, None, False, at)
        if response.tap is not None:
            response.tap.end(True)


@pytest.mark.slow
async def test_one_busy_page_and_a_long_tail_keep_their_shares():
    site, chance = Site(), Random(1)
    for number in range(200_000):
        target = b"/?n=%d" % number if chance.random() < 0.3 else b"/tail/%d" % chance.randrange(20_000)
        site.answer(target, number / 10_000)
    seen = list(map(unpack, site.observations.take()))
    weights = Counter()
    for each in seen:
        weights[b"tail" in each.url] += each.weight
    assert len(seen) < 17_000
    assert [weights[False], weights[True]] == pytest.approx([60_000, 140_000], rel=0.15)
    site.answer(b"/later", 2000.0)
    assert [unpack(each).weight for each in site.observations.take()] == [1]


async def test_no_cookies_value_is_kept():
    site = Site()
    asked_with = [
        (b"Cookie", b"name=secret1; secret2"),
        (b"User-Agent", b"secret3"),
        (b"X-Token", b"secret4"),
    ]
    site.answer(
        b"/", 1.0, asked_with, [(b"Set-Cookie", b"other=secret5"), (b"Set-Cookie", b"secret6; Path=/")]
    )
    (packed,) = site.observations.take()
    assert b"name" in packed and b"other" in packed and b"secret" not in packed
