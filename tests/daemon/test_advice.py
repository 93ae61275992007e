"""Advice, on a real node: it finds what was planted, and pasting its lines gains what it promised."""

import hashlib
import json
import time
from random import Random

import pytest

from edged.http.dates import format_date
from tests.support import Origin, reply, wait_until
from tests.support.daemon import run

PAGES = 6
TEXT = " ".join(hashlib.md5(b"%d" % (number % 90)).hexdigest()[:6] for number in range(600))
PLANTED = {"news": 30, "shop": 22, "landing": 16, "docs": 11, "app": 7}
"""Each section's part of the requests. The rest go to static files, personal pages and forms."""
CAUSES = ["no-lifetime", "set-cookie", "query", "vary-agent", "vary-cookie"]


@pytest.fixture(scope="module")
def site():
    origin, secrets = Origin(), Random(0)

    def user(request):
        return (request["cookie"] or "").partition("sessionid=")[2]

    for page in range(PAGES):
        body = f"page {page}"
        for section, answer in {
            "news": lambda request, body=body: reply(body + user(request), cache=None),
            "shop": lambda _, body=body: reply(body, {"Set-Cookie": f"visit={secrets.random()}"}),
            "landing": lambda request, body=body: reply(body + request.target.partition("lang=")[2]),
            "docs": reply(body, {"Vary": "User-Agent"}),
            "app": lambda request, body=body: reply(body + user(request), {"Vary": "Cookie"}),
            "static": reply(body),
            "account": lambda request: reply(f"{request['cookie']}", cache=None),
            "cart": reply(body, cache="private"),
            "old": lambda _: reply(headers={"Date": format_date(int(time.time()) - 3600).decode()}),
            "text": reply(TEXT + body, {"Content-Type": "text/html"}),
        }.items():
            origin.on(f"/{section}/{page}", answer)
    yield origin
    origin.close()


def visit(node, site, sections, requests, seed):
    """Returns the origin's requests. Whoever is logged in must always get their own page."""
    chance, before = Random(seed), sum(map(len, site.requests.values()))
    clients = [node.connect() for _ in range(4)]
    for section in chance.choices(list(sections), list(sections.values()), k=requests):
        page, user = chance.randrange(PAGES), f"secret{chance.randrange(9)}" * (chance.random() < 0.05)
        headers = {"User-Agent": f"browser {chance.random()}", "Accept-Encoding": "gzip"}
        headers["Cookie"] = f"_ga=GA1.{chance.random()}" + f"; sessionid={user}" * bool(user)
        language = chance.choice(["en", "de"]) * (section == "landing")
        query = f"?utm_source={chance.random()}&lang={language}" * bool(language)
        method = "POST" if section == "form" else "GET"
        body = chance.choice(clients).request(f"/{section}/{page}{query}", headers, method).body.decode()
        if section in ("news", "app", "landing"):
            assert body == f"page {page}{language or user}"
        elif section == "account":
            assert body == headers["Cookie"]
    for client in clients:
        client.socket.close()
    return sum(map(len, site.requests.values())) - before


def advise(node, *flags):
    done = run("advise", "--admin", f"127.0.0.1:{node.admin_port}", *flags)
    assert done.returncode == 0, done.stderr
    return done.stdout


def advice(node):
    return json.loads(node.admin("/api/advice").body)


@pytest.mark.parametrize("workers", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_five_planted_causes_are_named_in_order_and_the_lines_gain_what_was_promised(start, site, workers):
    node = start("--workers", workers, origin=site.url)
    traffic = PLANTED | {"static": 6, "account": 3, "cart": 3, "form": 2}
    before = visit(node, site, traffic, 1500, seed=1)
    report = json.loads(advise(node, "--json"))
    assert [each["cause"] for each in report["advice"]] == CAUSES
    assert report["origin_requests"] == before
    for each, section in zip(report["advice"], PLANTED, strict=True):
        assert each["risk"] and all(f"/{section}/" in url for url in each["examples"])
    assert "secret" not in json.dumps(report) and "GA1" not in json.dumps(report)
    assert "account" not in report["lines"] and "lang" not in report["lines"]

    assert node.reload(report["lines"])
    gained = 1 - visit(node, site, traffic, 1500, seed=2) / before
    print(f"promised {report['gain']['requests']:.3f}, gained {gained:.3f}")
    assert gained == pytest.approx(report["gain"]["requests"], rel=0.2)
    assert advise(node).startswith("No advice")


@pytest.mark.slow
def test_each_causes_lines_gain_what_they_promised_by_themselves(start, site):
    settings = '[[routes]]\nprefix = "/shop/"\npreserve_host = true\ndrop_query = ["x"]\n'
    node = start(origin=site.url, settings=settings)
    traffic = PLANTED | {"old": 14}
    before = visit(node, site, traffic, 1000, seed=1)
    printed, report = advise(node), advice(node)
    assert {each["cause"] for each in report["advice"]} == {*CAUSES, "clock"}
    for each in report["advice"]:
        assert each["headline"] in printed
        assert node.reload(settings + each["lines"])
        node.purge(all=True)
        gained = 1 - visit(node, site, traffic, 1000, seed=1) / before
        print(f"{each['cause']}: promised {each['gain']['requests']:.3f}, gained {gained:.3f}")
        assert gained == pytest.approx(each["gain"]["requests"], rel=0.2)
    assert site.last("/shop/0")["host"] == "site.test"


def test_a_well_behaved_site_gets_no_advice_until_it_sends_text_uncompressed(start, site):
    node = start(origin=site.url)
    assert advice(node)["advice"] == []
    visit(node, site, {"static": 80, "account": 10, "cart": 5, "form": 5}, 400, seed=3)
    assert (advice(node)["advice"], advice(node)["lines"]) == ([], "")
    for _ in range(4):
        visit(node, site, {"text": 1}, 30, seed=4)
        node.purge(prefix="/text/")
    (found,) = advice(node)["advice"]
    assert found["cause"] == "uncompressed" and 0.5 < found["share"]["bytes"] < 0.95
    assert node.reload(found["lines"])
    left = len(node.get("/text/0", {"Accept-Encoding": "gzip"}).body) / len(TEXT)
    assert 1 - left == pytest.approx(found["gain"]["bytes"], rel=0.2)


@pytest.mark.slow
def test_a_short_lifetime_is_seen_through_revalidations_of_compressed_copies(start, origin, path):
    node = start("--compress")

    def answer(request):
        headers = {"ETag": '"1"', "Content-Type": "text/html"}
        return reply(TEXT, headers, 304 if request["if-none-match"] else 200, "max-age=1")

    def pass_over_all():
        for number in range(4):
            node.get(f"{path}/{number}")
        return origin.count(f"{path}/3")

    for number in range(4):
        origin.on(f"{path}/{number}", answer)
    wait_until(lambda: pass_over_all() >= 6, "five revalidations")
    (found,) = advice(node)["advice"]
    assert found["cause"] == "short-lifetime" and found["gain"]["requests"] == pytest.approx(5 / 6, rel=0.1)
    assert node.reload(found["lines"])
    pass_over_all()
    assert int(node.get(f"{path}/0").cache_status["ttl"]) > 50


@pytest.mark.slow
def test_a_cache_that_is_too_small(start, origin, path):
    node = start(settings='capacity = "200KiB"\npolicy = "lru"')
    for number in range(90):
        origin.on(f"{path}/{number}", reply(b"x" * 4096))

    def misses(seed):
        chance = Random(seed)
        with node.connect() as client:
            return sum(not client.request(f"{path}/{chance.randrange(90)}").hit for _ in range(2000))

    before = misses(1)
    (found,) = advice(node)["advice"]
    assert found["cause"] == "capacity" and found["examples"]
    assert node.reload(found["lines"] + 'policy = "lru"')
    node.purge(all=True)
    print(f"promised {found['gain']['requests']:.3f}, gained {(gained := 1 - misses(2) / before):.3f}")
    assert gained == pytest.approx(found["gain"]["requests"], rel=0.2)
