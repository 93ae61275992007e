"""The status page, in Chromium, against real nodes."""

import json
import signal

import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By

from edged.daemon.admin.history import STEPS, History
from edged.http.outcomes import Outcome
from edged.stats import Stats
from tests.daemon.live.fleet import frozen
from tests.support import Origin, free_port, needs, reply, wait_until
from tests.support.browser import CUT_OFF_TABLES, chromium, on_a_phone
from tests.support.daemon import run

in_chromium = needs("chromium", "chromedriver")

MARKUP = "\"'><img/src=x/onerror=document.title='injected'><script>document.title='injected'</script>&amp;+"


class Page:
    def __init__(self, driver):
        self.driver = driver
        self.run = driver.execute_script
        self._logged = []
        driver.get_log("browser")

    def open(self, node, login=""):
        """Chromium drops its loads when any interface of the machine changes, as when a container starts."""

        def loaded():
            self.driver.get(f"http://{login}127.0.0.1:{node.admin_port}/")
            return not self._read_log()

        wait_until(loaded, "an undisturbed load")
        self.shows("#about", "policy")

    def find(self, selector):
        return self.driver.find_element(By.CSS_SELECTOR, selector)

    def text(self, selector):
        return " ".join(self.run("return document.querySelector(arguments[0]).innerText", selector).split())

    def shows(self, selector, text):
        try:
            wait_until(lambda: text in self.text(selector), f"{text!r} in {selector}")
        except AssertionError as error:
            error.add_note(f"The page: {self.text('body')}\nIts console: {self.console()}")
            raise

    def ask(self, button, url):
        self.run("document.getElementById('url').value = arguments[0]", url)
        self.find(button).click()

    def press(self, *keys):
        ActionChains(self.driver).send_keys(*keys).perform()

    def tab_to(self, selector):
        for _ in range(20):
            self.press(Keys.TAB)
            if self.run("return document.activeElement.matches(arguments[0])", selector):
                return
        raise AssertionError(f"Tab does not reach {selector}")

    def console(self):
        """Script errors, failed loads and breaches of the CSP."""
        self._read_log()
        return self._logged

    def _read_log(self):
        """Returns whether a change of the network dropped a load."""
        lines = [entry["message"] for entry in self.driver.get_log("browser")]
        kept = [line for line in lines if "ERR_NETWORK_CHANGED" not in line]
        self._logged += kept
        return kept != lines


@pytest.fixture(scope="module")
def _chromium():
    with chromium() as driver:
        yield driver


@pytest.fixture
def page(_chromium):
    page = Page(_chromium)
    yield page
    _chromium.get("about:blank")
    assert not [line for line in page.console() if "Uncaught" in line]


@in_chromium
def test_it_shows_earlier_traffic_beside_lru_and_follows_new_traffic_and_peers(page, start, origin, path):
    mesh = "--mesh", f"udp://239.255.80.80:{free_port()}?interface=127.0.0.1"
    key = {"EDGED_MESH_KEY": "a key for the status page's test only"}
    node = start("--node", "north", "--policy", "lfu", "--capacity", "2500", *mesh, env=key)
    origin.on(path, reply(bytes(1000)))
    origin.on(path + "/private", reply(bytes(9000), cache="private"))
    for target in ("?a", "?a", "?a", "?b", "?c", "?a", "?a", "/private"):
        node.get(path + target)

    page.open(node)
    assert (page.driver.title, page.text("#state")) in (
        ("north · edged", "Healthy"),
        ("No peer is heard · north · edged", "No peer is heard"),
    )
    assert "lfu 50.0% LRU, estimated 37.5%" in page.text("#legend")
    assert "50.0% +12.5 points" in page.text("#tiles")
    own, lru = (page.find(f"#chart .{line}").rect for line in ("ratio", "lru"))
    assert page.find("#chart").rect["y"] < own["y"] < lru["y"]
    for row in ("Cache 50.0% 4", "Origin 37.5% 3", "uncacheable 12.5% 1"):
        assert row in page.text("#sources")
    assert page.text("#top thead").endswith("priority requests")
    assert page.text("#top tbody tr") == f"http://site.test{path}?a 4 1,000 B 10 min 5 5"
    page.find("[value=bytes]").click()
    assert "lfu 25.0% LRU, estimated 18.8%" in page.text("#legend")
    assert "No peer" in page.text("#mesh")

    node.get(path + "/private")
    page.find("[value='86400']").click()
    south = start("--node", "south", *mesh, env=key)
    page.shows("#sources", "uncacheable 72.0% 17.6 KiB")
    page.shows("#links", "Peer south 127.0.0.1 in step")
    page.shows("#fleet", "south hazard 0.1.0")
    page.shows("#fleet", "All 9 44.4% 2")
    with on_a_phone(page.driver):
        assert page.run(CUT_OFF_TABLES) == []
    page.shows("#alerts", "Policies differ. This node's policy is lfu, unlike that of south (hazard).")
    page.ask("#purge", path)
    page.shows("#answer", "Confirmed by south.")
    with frozen(south):
        page.ask("#purge", path)
        page.shows("#answer", "Not confirmed by south.")
    south.stop()
    page.shows("#links", "Peer south 127.0.0.1 gone")
    assert page.run("return performance.getEntriesByType('resource').at(-1).name").endswith("span=86400")
    assert page.console() == []


@in_chromium
def test_markup_stays_text_through_explain_and_purge_by_keyboard_behind_a_token(page, start, origin, path):
    node = start(env={"EDGED_ADMIN_TOKEN": "s3cret"})
    target = f"{path}?{MARKUP}"
    origin.on(path, reply(headers={"Cache-Tag": "<i>tag</i>", "Vary": "Accept-Language"}))
    asked = {"Accept-Language": "<u>en</u>"}
    node.get(target, asked)
    page.open(node, "anyone:s3cret@")

    page.tab_to("#chart")
    page.press(Keys.ARROW_LEFT)
    assert " s to " in page.text("#legend")
    page.tab_to("#top button")
    assert page.text("#top button") == f"http://site.test{target}"
    page.press(Keys.ENTER)
    page.shows("#answer", f"It is cached and fresh. http://site.test{target}")
    assert "<i>tag</i>" in page.text("#answer") and "<u>en</u>" in page.text("#answer")
    assert page.run("return document.querySelectorAll('main :is(img, script, i, u)').length") == 0

    page.tab_to("#purge")
    page.press(Keys.ENTER)
    page.shows("#answer", f"Purged 1 object on this node. http://site.test{target}")
    page.find("#url").send_keys(Keys.ENTER)
    page.shows("#answer", "Not cached (purged).")
    assert not node.get(target, asked).hit
    assert page.console() == []

    page.ask("#explain", "<b>no URL</b>")
    page.shows("#answer", "'<b>no URL</b>' is neither")
    assert "injected" not in page.driver.title


@in_chromium
def test_a_soft_purge_leaves_a_stale_copy(page, proxy, origin, path):
    origin.on(path, reply(headers={"ETag": '"1"'}))
    proxy.get(path)
    page.open(proxy)
    page.find("#soft").click()
    page.ask("#purge", path)
    page.shows("#answer", "Marked 1 object stale")
    page.ask("#explain", path)
    page.shows("#answer", "cached but stale")


@in_chromium
def test_it_says_when_redis_the_origin_or_the_node_is_down(page, start, start_redis, path):
    redis, site = start_redis(), Origin()
    node = start("--redis", redis.url, origin=site.url)
    page.open(node)
    assert (page.text("#alerts"), page.text("#top-note")) == ("", "Nothing is cached.")
    assert "No traffic" in page.find("#chart").text

    redis.kill()
    site.close()
    assert node.get(path).status == 502
    page.shows("#alerts", "Redis is down.")
    page.shows("#alerts", f"An origin is down. {site.url}")
    assert page.text("#links") == f"Redis {redis.url} down Origin {site.url} down"

    node.process.send_signal(signal.SIGSTOP)
    page.shows("#alerts", "The node is not answering. The figures below are from")
    assert page.driver.title.startswith("The node is not answering")
    node.process.send_signal(signal.SIGCONT)
    page.shows("#state", "Redis is down")

    node.kill()
    page.ask("#purge", path)
    page.shows("#answer", "The purge may not have been made.")


@in_chromium
def test_it_fits_a_phone_and_follows_the_colour_scheme(page, proxy, origin, path):
    origin.on(path, reply())
    proxy.get(target := f"{path}?{'long' * 200}")
    emulate = page.driver.execute_cdp_cmd
    with on_a_phone(page.driver):
        page.open(proxy)
        page.ask("#explain", target)
        page.shows("#answer", "cached and fresh")
        assert page.run("return document.documentElement.scrollWidth") <= 340
        page.shows("#what-if", "as now")
        assert page.run(CUT_OFF_TABLES) == []
        brightness = "return +getComputedStyle(document.body).backgroundColor.match(/\\d+/)[0]"
        for scheme, expected in (("dark", range(64)), ("light", range(192, 256))):
            emulate(
                "Emulation.setEmulatedMedia",
                {"features": [{"name": "prefers-color-scheme", "value": scheme}]},
            )
            assert page.run(brightness) in expected


@in_chromium
def test_replays_report_fits_a_phone(page, tmp_path):
    trace, report = tmp_path / "trace.csv", tmp_path / "report.html"
    run("workload", "zipf", "--requests", 500, "-o", trace)
    assert (
        run("replay", trace, "--policy", "lru,gdsf", "--capacity", "10%", "--report", report).returncode == 0
    )
    with on_a_phone(page.driver):
        page.driver.get(report.as_uri())
        assert "gdsf" in page.text(".results") and page.run(CUT_OFF_TABLES) == []
        assert page.run("return document.documentElement.scrollWidth") <= 340


FOREIGN_PURGES = """
const [url, done] = arguments, body = '{"all": true}', json = {"Content-Type": "application/json"};
const attempts = [{headers: json}, {mode: "no-cors", headers: json}, {mode: "no-cors"}];
Promise.allSettled(attempts.map((each) => fetch(url, {method: "POST", body, ...each})))
  .then((results) => done(results.map((each) => each.status)));
"""


@in_chromium
def test_a_page_of_another_origin_cannot_purge(page, proxy, origin, path):
    url = f"http://127.0.0.1:{proxy.admin_port}/api/purge"
    form = f"""<form method="post" enctype="text/plain" action="{url}">
        <input name='{{"tag": "a' value='"}}'><button>Go</button></form>"""
    origin.on(path, reply(form, {"Content-Type": "text/html"}))
    proxy.get(path)
    purges = proxy.metric("edged_purges_total")

    page.driver.get(origin.url + path)
    # The first is stopped at its preflight. The browser does send the others.
    assert page.driver.execute_async_script(FOREIGN_PURGES, url) == ["rejected", "fulfilled", "fulfilled"]
    page.find("button").click()
    wait_until(lambda: "another site's page cannot" in page.driver.page_source, "the form's refusal")
    assert proxy.get(path).hit
    assert proxy.metric("edged_purges_total") == purges


def test_the_page_may_load_only_its_own_files(proxy):
    response = proxy.admin("/")
    assert (response.status, response["content-type"]) == (200, "text/html; charset=utf-8")
    rules = dict(rule.split(" ", 1) for rule in response["content-security-policy"].split("; "))
    assert rules["default-src"] == "'none'"
    assert rules.pop("require-trusted-types-for") == "'script'"
    assert set(rules.values()) == {"'none'", "'self'"}


def test_the_node_records_its_history_with_no_page_open(proxy):
    wait_until(lambda: proxy.status()["uptime"] > 3)
    assert len(json.loads(proxy.admin("/page/feed?span=300").body)["history"]["uptimes"]) > 2
    assert proxy.admin("/page/feed?span=7").status == proxy.admin("/page/feed").status == 400


@pytest.mark.parametrize("span", STEPS)
def test_history_covers_its_span_in_bounded_memory(span):
    stats, step = Stats(), STEPS[span]
    history = History(stats)
    for uptime in range(step // 2, 3 * span + 1, step // 2):
        for outcome in (Outcome.HIT, Outcome.STALE, Outcome.MISS, Outcome.REJECTED):
            stats.served(outcome, 200, 10, 0.0)
        for misses in (1, 1, 0):
            stats.shadowed(10, misses)
        history.record(uptime)
    view, steps = history.view(span, uptime), span // step
    assert view["uptimes"] == [*range(2 * span, uptime + 1, step), uptime]
    assert view["totals"]["requests"][0] == (12 * steps, 8 * steps, 4 * steps)
    assert view["added"]["bytes"]["miss"] == 20 * steps
    assert all(len(samples) <= 181 for samples in history._samples.values())


@in_chromium
def test_advice_appears_when_asked_again_and_its_examples_stay_text(page, start, origin, path):
    node = start()
    page.open(node)
    page.shows("#advice", "No advice")
    origin.on(path, reply(cache=None))
    for _ in range(20):
        node.get(f"{path}?{MARKUP}")
    page.find("#advise").click()
    page.shows("#advice", "Pages that stay the same have no lifetime 95.0% of origin requests")
    page.find("#advice summary").send_keys(Keys.ENTER)
    assert f"http://site.test{path}?{MARKUP}" in page.text("#advice")
    assert page.run("return document.querySelectorAll('main :is(img, script)').length") == 0
    assert node.reload(page.find("#advice pre").text)
    assert [node.get(path).hit for _ in range(2)] == [False, True]
    assert page.console() == []
