"""What advice makes of hours of observations, and what it must never conclude."""

import tomllib
from random import Random

import pytest

from edged.cache.policy.what_if import WhatIfEstimate
from edged.daemon.advice.report import Report
from edged.http.observations import MOST_BYTES, Observation, Observations
from edged.http.routes import Router
from edged.settings import Settings

ORIGIN = 'origin = "http://127.0.0.1:1"\n'
SHARED = {"lifetime": 3600.0, "stated": True, "shared": True}


def fetches(target, count=60, every=10.0, **fields):
    """A field may be a function of the fetch's number."""
    found = []
    for number in range(count):
        given = {"version": 1, "status": 200, "url": target} | fields
        given = {name: value(number) if callable(value) else value for name, value in given.items()}
        given["url"] = b"http://site.test" + given["url"].encode()
        found.append(Observation(1000 + every * number, 1, 100, **given))
    return found


def advise(observations, settings="", what_if=()):
    """The causes, and the routes once the lines are pasted."""
    report = Report(observations, Settings(**tomllib.loads(ORIGIN + settings)), list(what_if)).as_json()
    router = Router(Settings(**tomllib.loads(ORIGIN + settings + report["lines"])))
    return [each["cause"] for each in report["advice"]], lambda path: router.find(b"http://site.test", path)


def cookie(name, value):
    return lambda number: ((name, value(number)),) if value(number) is not None else ()


def test_a_lifetime_follows_the_rate_of_change():
    brief = SHARED | {"lifetime": 10.0}
    causes, route = advise(
        fetches("/steady", 360, **brief)
        + fetches("/hourly", 720, version=lambda number: number // 360, **brief)
        + fetches("/live.m3u8", 360, version=lambda number: number // 2, **brief)
    )
    assert causes == ["short-lifetime"]
    lifetimes = [route(path).settings.ttl for path in (b"/steady", b"/hourly", b"/live.m3u8")]
    assert lifetimes == [{"200": 600}, {"200": 600}, {}]


def test_no_cache_is_doubted_only_after_long_watching():
    assert advise(fetches("/", every=1, stated=True))[0] == []
    assert advise(fetches("/", every=60, stated=True))[0] == ["short-lifetime"]


def test_a_cookie_that_keeps_a_guessed_lifetime_from_applying():
    causes, route = advise(
        fetches("/a.css", lifetime=3600.0, cookies=cookie(b"consent", lambda number: number))
    )
    assert causes == ["cookies"] and route(b"/a.css").settings.drop_cookies == ("consent",)


@pytest.mark.parametrize(
    "page",
    [
        {"version": lambda number: number},
        {"version": lambda number: number % 3, "cookies": cookie(b"u", lambda number: number % 3)},
        {"version": lambda number: number // 20, "cookies": cookie(b"u", lambda number: number // 20)},
        {"version": lambda number: number // 20, "visitor": lambda number: number // 20},
        {"version": lambda number: number % 2, "agent": lambda number: number % 2},
        {"version": lambda number: number == 30},
        {"cookies": ((b"u", 1),)},
        {"cookies": cookie(b"PHPSESSID", lambda number: number)},
        {"credentials": True},
        {"forbidden": True},
    ],
    ids=["each", "cookie", "in-turn", "address", "agent", "once", "one-user", "members", "token", "private"],
)
@pytest.mark.parametrize(
    "headers", [{}, SHARED | {"sets_cookies": (b"seen",)}], ids=["no-lifetime", "set-cookie"]
)
def test_a_page_that_may_be_personal_is_left_alone_among_shared_ones(page, headers):
    shared = [seen for number in range(5) for seen in fetches(f"/site/{number}", **headers)]
    causes, route = advise(shared + fetches("/site/me", **headers, **page))
    assert len(causes) == 1 and route(b"/site/0").settings.keep_cookies == ()
    personal = route(b"/site/me").settings
    assert (personal.default_ttl, personal.set_cookie) == (None, "pass")
    assert advise(fetches("/site/me", **headers, **page))[0] == []


def test_reloads_are_not_promised():
    assert advise(fetches("/", insists=True))[0] == []


def test_a_cookie_that_changed_the_page_is_bypassed():
    who = cookie(b"who", lambda number: None if number % 10 else number)
    causes, route = advise(fetches("/", version=lambda number: 0 if number % 10 else number + 1, cookies=who))
    assert causes == ["no-lifetime"] and route(b"/").settings.bypass_cookies == ("who",)


def test_a_parameter_is_ignored_only_where_it_never_mattered():
    pages = ["", "&page=1", "&page=2"]
    causes, route = advise(
        fetches(lambda n: f"/list?ref={n}{pages[n % 3]}", version=lambda n: n % 3 // 2, **SHARED)
        + fetches(lambda n: f"/about?ref={n}&page={n % 5}", **SHARED)
        + fetches(lambda n: f"/invite?ref={n}", version=lambda n: n, **SHARED),
        'ignore_query = ["old"]\n',
    )
    ignored = [route(path).settings.ignore_query for path in (b"/list", b"/about", b"/invite")]
    assert causes == ["query"] and ignored == [("old", "ref"), ("old", "page", "ref"), ("old",)]


def test_the_lines_keep_a_routes_settings_and_take_nothing_from_another():
    settings = """
        [[routes]]
        host = "site.test"
        prefix = "/app/"
        origin = "http://127.0.0.1:2/v1"
        strip_prefix = true
        response_headers = { X-Frame-Options = "DENY" }
        [[routes]]
        host = "site.test"
        prefix = "/app/a/admin/"
        bypass = true
    """
    _, route = advise([seen for at in "ab" for n in range(5) for seen in fetches(f"/app/{at}/{n}")], settings)
    assert route(b"/app/a/admin/users").bypass
    assert [route(path).settings.default_ttl for path in (b"/app/a/1", b"/app/a/9", b"/app/b/9")] == [
        120,
        None,
        120,
    ]
    assert route(b"/app/a/1").at_origin(b"/app/a/1") == b"/v1/a/1"
    assert route(b"/app/a/1").settings.response_headers == {"X-Frame-Options": "DENY"}


def test_no_clients_text_becomes_a_pattern_or_a_setting():
    chance, seen = Random(1), []
    odd = ['"', "%0Abypass=true", "*", "%5B", "%5C", "%ff", "$", "é", "%22%5D", "%1b", "%7f", "%f0%9f%98%80"]
    for text in odd:
        name = chance.choice(odd)
        seen += fetches(
            lambda n, text=text, name=name: f"/{text}?{name}={n % 2}",
            cookies=cookie(name.encode(), lambda n: None if n % 2 else n),
        )
    causes, route = advise(seen)
    assert "no-lifetime" in causes and route("/é".encode()).settings.default_ttl
    assert route(b"/other").settings.default_ttl is None
    assert not route(b'/"').bypass and "*" not in route(b'/"').settings.ignore_query


def test_a_better_policy_and_more_capacity_come_from_the_what_if():
    def rows(twice, other):
        named = [("lru", 1, 0.5), ("lru", 2, twice), ("lru", 4, twice), ("s3fifo", 1, other)]
        return [WhatIfEstimate(name, scale, scale << 28, ratio, ratio) for name, scale, ratio in named]

    misses = [Observation(1.0, 5000)]
    assert advise(misses, 'policy = "lru"\n', rows(0.51, 0.49))[0] == []
    report = Report(misses, Settings(origin="http://127.0.0.1:1", policy="lru"), rows(0.8, 0.6)).as_json()
    assert [each["gain"]["requests"] for each in report["advice"]] == pytest.approx([0.6, 0.2])
    assert tomllib.loads(report["lines"]) == {"capacity": "512MiB", "policy": "s3fifo"}
    costly = [row._replace(byte_hit_ratio=0.1) if row.policy == "s3fifo" else row for row in rows(0.5, 0.6)]
    assert advise(misses, 'policy = "lru"\n', costly)[0] == []


def test_observations_take_bounded_memory():
    kept = Observations()
    for number in range(10_000):
        kept.add(Observation(number, 1, url=b"x" * 2000))
    assert MOST_BYTES / 2 < sum(map(len, kept.packed)) < MOST_BYTES


def test_members_and_their_nonces_do_not_hide_what_strangers_share():
    def cookies(number):
        return ((b"_ga", number), *[(b"logged_in", number % 3)] * (number % 10 == 5))

    seen = [
        each
        for page in range(4)
        for each in fetches(f"/blog/{page}", cookies=cookies, version=lambda n: n if n % 10 == 5 else 1)
    ]
    causes, route = advise(seen + fetches("/blog/rare", 1))
    assert causes == ["no-lifetime"] and route(b"/blog/new").settings.bypass_cookies == ("logged_in",)


def test_a_session_that_a_preset_hides_is_stripped_and_not_bypassed():
    causes, route = advise(
        fetches("/", lifetime=600.0, sets_cookies=(b"PHPSESSID",)), 'preset = "wordpress"\n'
    )
    bypassed = route(b"/").settings.bypass_cookies
    assert causes == ["set-cookie"] and "PHPSESSID" not in bypassed and "wordpress_logged_in_*" in bypassed
