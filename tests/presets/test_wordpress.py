"""The wordpress preset, in Chromium. PROXY_CACHE_PURGE may name that plugin's file, to run the real one."""

import pytest
from selenium.webdriver.common.by import By

from tests.presets import wordpress
from tests.support import Edged, free_port, needs, wait_until
from tests.support.browser import chromium

pytestmark = needs("php", "mariadbd", "chromium", "chromedriver")

PAGES = ["/", *(f"/post-{number}/" for number in range(1, wordpress.POSTS + 1)), "/protected/"]
PERSONAL = ("Howdy", "wpadminbar", "The hidden text", "A pending remark", "grace@site.test")


@pytest.fixture(scope="module")
def edge(tmp_path_factory):
    home, port = tmp_path_factory.mktemp("wordpress"), free_port()
    with wordpress.running(home, port) as install:
        flags = ("--preset", "wordpress", "--workers", 2)
        node = Edged(
            home / "edged", f"http://127.0.0.1:{port}", *flags, settings="purge_from = ['127.0.0.1']"
        )
        try:
            install(node.url)
            yield node
        finally:
            node.stop()
    assert "Traceback" not in node.log, node.log


@pytest.fixture(scope="module")
def _browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def browser(_browser):
    """A new visitor."""
    _browser.execute_cdp_cmd("Network.clearBrowserCookies", {})
    return _browser


def view(browser, edge, target):
    browser.get(edge.url + target)
    return browser.page_source


def shows(browser, text):
    wait_until(lambda: text in browser.page_source, repr(text))


def strangers_see_nothing_personal(edge):
    for target in PAGES * 2:
        page = edge.get(target, {"Cookie": "_ga=GA1.1.7"}, host=edge.url.removeprefix("http://"))
        assert page.status == 200 and [text for text in PERSONAL if text.encode() in page.body] == []


def test_anonymous_views_hit_despite_analytics(browser, edge):
    for target in PAGES:
        view(browser, edge, f"{target}?utm_source=first")
    fetched = edge.metric("edged_origin_requests_total")
    for visitor in range(21):
        browser.add_cookie({"name": "_ga", "value": f"GA1.1.{visitor}"})
        browser.add_cookie({"name": "consent", "value": str(visitor)})
        page = view(browser, edge, f"{PAGES[visitor % len(PAGES)]}?utm_source={visitor}&fbclid={visitor}")
        assert "A site" in page
    assert edge.metric("edged_origin_requests_total") - fetched <= 0.05 * 21
    sizes = browser.execute_script("return performance.getEntriesByType('navigation')[0].toJSON()")
    assert sizes["encodedBodySize"] < sizes["decodedBodySize"] / 3


def test_a_commenter_alone_sees_their_pending_comment(browser, edge):
    view(browser, edge, "/post-1/")
    for name, text in {"comment": "A pending remark", "author": "Grace", "email": "grace@site.test"}.items():
        browser.find_element(By.ID, name).send_keys(text)
    browser.execute_script("document.getElementById('wp-comment-cookies-consent').checked = true")
    browser.execute_script("document.getElementById('submit').click()")
    shows(browser, "awaiting moderation")
    assert "A pending remark" in view(browser, edge, "/post-1/")
    assert "grace@site.test" in view(browser, edge, "/post-2/")
    strangers_see_nothing_personal(edge)


def test_only_the_reader_with_the_password_sees_a_protected_post(browser, edge):
    assert "The hidden text" not in view(browser, edge, "/protected/")
    browser.find_element(By.NAME, "post_password").send_keys("sesame\n")
    shows(browser, "The hidden text")
    edge.purge(all=True)
    assert "The hidden text" in view(browser, edge, "/protected/")
    strangers_see_nothing_personal(edge)


def test_an_editor_sees_their_own_pages_and_an_edit_shows_at_once(browser, edge):
    host = edge.url.removeprefix("http://")
    view(browser, edge, "/wp-login.php?redirect_to=/post-3/")
    browser.execute_script(
        "user_login.value = 'ada'; user_pass.value = arguments[0]; loginform.submit()", wordpress.PASSWORD
    )
    shows(browser, "Howdy")
    edge.purge(all=True)
    assert all("Howdy" in view(browser, edge, target) for target in PAGES[:3])
    strangers_see_nothing_personal(edge)

    # As the block editor saves.
    save = """
        const [text, done] = arguments;
        const nonce = await (await fetch('/wp-admin/admin-ajax.php?action=rest-nonce')).text();
        const headers = {'X-WP-Nonce': nonce, 'Content-Type': 'application/json'};
        const [post] = await (await fetch('/wp-json/wp/v2/posts?slug=post-3', {headers})).json();
        const body = JSON.stringify({content: text});
        const saved = await fetch(`/wp-json/wp/v2/posts/${post.id}`, {method: 'POST', headers, body});
        await saved.text();  // The plugin purges after the head has left, as PHP shuts down.
        done(saved.status);
    """
    for edit in ("A first edit", "A second edit"):
        assert [edge.get(target, host=host).hit for target in ("/post-3/", "/")] == [True, True]
        assert browser.execute_async_script(save, edit) == 200
        assert all(edit.encode() in edge.get(target, host=host).body for target in ("/post-3/", "/"))
