"""The django preset, in front of gunicorn on a Unix socket."""

import re
import subprocess
import sys
import urllib.error
import urllib.parse
import urllib.request

import pytest

from tests.origins import programs
from tests.support import needs

pytestmark = needs("gunicorn")


@pytest.fixture(scope="module")
def django(tmp_path_factory):
    home = tmp_path_factory.mktemp("django")
    subprocess.run([sys.executable, programs.SITES / "django_site.py"], cwd=home, check=True)
    with programs.gunicorn(home, home / "site.sock") as gunicorn:
        yield gunicorn, home / "front.log"


@pytest.mark.parametrize("workers", [1, 2])
def test_visitors_share_a_page_and_a_user_has_their_own(start, django, workers):
    gunicorn, fetches = django
    fetches.write_text("")
    edge = start("--preset", "django", "--workers", workers, origin=gunicorn.url)

    def stranger(number):
        cookies = {"Cookie": f"_ga=GA1.1.{number}; _ga_XYZ=GS1.{number}"}
        return edge.get(f"/app/front?utm_source={number}", cookies, host=edge.url.removeprefix("http://"))

    pages = [stranger(number) for number in range(100)]
    assert all(page.body.startswith(b"Hello, stranger") and "Cookie" in page["vary"] for page in pages)
    assert fetches.read_text().split() == ["/app/front?utm_source=0"]

    user = urllib.request.build_opener(urllib.request.ProxyHandler({}), urllib.request.HTTPCookieProcessor())
    login = f"{edge.url}/admin/login/?next=/app/front"
    token = re.search(r'csrfmiddlewaretoken" value="(\w+)', user.open(login).read().decode())[1]

    def post(token):
        form = {"username": "ada", "password": "analytical engine", "csrfmiddlewaretoken": token}
        body = urllib.parse.urlencode(form).encode()
        return user.open(urllib.request.Request(login, body, {"Origin": edge.url})).read()

    with pytest.raises(urllib.error.HTTPError, match="403"):
        post("x" * len(token))
    assert post(token).startswith(b"Hello, ada")
    for number in range(3):
        assert user.open(f"{edge.url}/app/front").read().startswith(b"Hello, ada")
        assert stranger(number).body.startswith(b"Hello, stranger")
