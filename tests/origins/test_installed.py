"""edged as a user gets it: installed by pip from a git URL, in front of Django on a default gunicorn."""

import random
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from selenium.webdriver.common.by import By

from tests.origins import programs
from tests.origins.conversations import CONVERSATIONS, Visitor
from tests.support import needs, wait_until
from tests.support.browser import chromium
from tests.support.daemon import environment

pytestmark = [needs("git", "gunicorn"), pytest.mark.timeout(600)]

ROOT = Path(__file__).parents[2]
# Nothing of the checkout may reach the new environment.
APART = {"PYTHONPATH": "", "PYTHONSAFEPATH": "1"}
# Except what the C compiler has already made of the same source, which saves minutes.
BUILT = {"EDGED_BUILD_DIR": str(ROOT / "build")}


def commit_the_checkout(repository):
    """A repository of the files as they are now, so that changes not yet committed are tested too."""
    listing = ["git", "-C", ROOT, "ls-files", "-z", "--cached", "--others", "--exclude-standard"]
    for name in subprocess.check_output(listing, text=True).split("\0"):
        if (ROOT / name).is_file():
            (repository / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, repository / name)
    git = ["git", "-C", repository, "-c", "user.name=Test", "-c", "user.email=test@site.test"]
    for step in (["init", "-q"], ["add", "."], ["commit", "-q", "--no-gpg-sign", "-m", "The checkout"]):
        subprocess.run([*git, *step], check=True)


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The `edged` command of a new environment, whose libraries come from the package index."""
    home = tmp_path_factory.mktemp("installed")
    commit_the_checkout(home / "repository")
    python = home / "environment/bin/python"
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", home / "environment"], check=True)
    install = ["--python", python, "install", "--quiet", "--no-compile", f"git+file://{home}/repository"]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True, env=environment(APART | BUILT))
    version = [python.with_name("edged"), "--version"]
    assert subprocess.check_output(version, text=True, env=environment(APART)).endswith("(compiled)\n")
    where = [python, "-c", "import edged; print(edged.__file__)"]
    assert subprocess.check_output(where, text=True, env=environment(APART)).startswith(str(home))
    yield python.with_name("edged")
    shutil.rmtree(home)


@pytest.fixture(scope="module")
def django(tmp_path_factory):
    home = tmp_path_factory.mktemp("django")
    programs.publish(home)
    subprocess.run([sys.executable, programs.SITES / "django_site.py"], cwd=home, check=True)
    with programs.gunicorn(home) as gunicorn:
        yield gunicorn


def test_2000_mixed_requests_meet_no_error(start, installed, django):
    edge = start(origin=django.url, command=[installed], env=APART)

    def browse(seed):
        rng, asked = random.Random(seed), 0
        while asked < 500:
            with Visitor(edge.port, "site.test", f"page={rng.randrange(20)}") as visitor:
                rng.choice(CONVERSATIONS)(visitor)
            asked += len(visitor.exchanges)
        return asked

    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(browse, range(4))) >= 2000
    assert edge.metric("edged_requests_total", outcome="error") == 0
    assert edge.metric("edged_requests_total", outcome="hit") > 200


@needs("chromium", "chromedriver")
def test_logging_in_to_the_admin_works_in_chromium(start, installed, django):
    # Django refuses a form whose Origin is not its Host, so it needs the client's, as it does behind nginx.
    edge = start(origin=django.url, command=[installed], env=APART, settings="preserve_host = true")
    with chromium() as browser:

        def shows(title):
            wait_until(lambda: browser.title.startswith(title), f"the page {title!r}")
            wait_until(lambda: browser.execute_script("return document.readyState") == "complete", "its load")

        browser.get(f"{edge.url}/admin/")
        shows("Log in")
        browser.find_element(By.NAME, "username").send_keys("ada")
        browser.find_element(By.NAME, "password").send_keys("analytical engine\n")
        shows("Site administration")
        assert browser.find_element(By.CSS_SELECTOR, "#user-tools strong").text.lower() == "ada"
        browser.find_element(By.LINK_TEXT, "Users").click()
        shows("Select user")
        assert browser.current_url == f"{edge.url}/admin/auth/user/"
        failed = [line["message"] for line in browser.get_log("browser") if line["source"] == "network"]
        assert [line for line in failed if "status of" in line and "favicon" not in line] == []

        stranger = edge.get("/admin/auth/user/", host=f"127.0.0.1:{edge.port}")
        assert (stranger.status, stranger["location"]) == (302, "/admin/login/?next=/admin/auth/user/")

        browser.find_element(By.CSS_SELECTOR, "#logout-form button").click()
        shows("Logged out")
