"""A lifetime that edged guessed never shares a page that may be one user's."""

import pytest

from tests.support import Edged, reply

MODIFIED = {"Last-Modified": "Wed, 01 Jan 2020 00:00:00 GMT"}
SESSION = {"Cookie": "_ga=1; wp-postpass_1=secret"}


@pytest.fixture(scope="module")
def guessing(tmp_path_factory, origin):
    settings = 'default_ttl = "5m"\n[[routes]]\nprefix = "/trusting/"\nguess_with_cookies = true'
    node = Edged(tmp_path_factory.mktemp("guessing"), origin.url, settings=settings)
    yield node
    node.stop()


def personal(headers=None, cache=None):
    def answer(request):
        known = "secret" in f"{request['cookie']} {request['x-api-key']}"
        return reply("unlocked" if known else "locked", headers, cache=cache)

    return answer


@pytest.mark.parametrize(
    "asked", [SESSION, [("Cookie", "_ga=1"), ("Cookie", "secret")], {"X-Api-Key": "secret"}], ids=range(3)
)
@pytest.mark.parametrize("guess", ["default_ttl", "last-modified"])
def test_the_answer_to_a_known_user_is_not_stored(proxy, guessing, origin, path, guess, asked):
    node = guessing if guess == "default_ttl" else proxy
    origin.on(path, personal(None if guess == "default_ttl" else MODIFIED))
    assert node.get(path, asked).cache_status["detail"] == node.explain(path)["reason"] == "cookie"
    assert [(r.body, r.hit) for r in (node.get(path), node.get(path))] == [
        (b"locked", False),
        (b"locked", True),
    ]


def test_a_known_users_reload_replaces_nothing(guessing, origin, path):
    origin.on(path, personal())
    guessing.get(path)
    assert guessing.get(path, SESSION | {"Cache-Control": "no-cache"}).body == b"unlocked"
    again = guessing.get(path)
    assert (again.hit, again.body) == (True, b"locked")


@pytest.mark.parametrize(
    ("prefix", "cookie", "cache"),
    [("", "_ga=GA1.1; _ga_X1=2; _fbp=3;", None), ("", "id=1", "max-age=60"), ("/trusting", "id=1", None)],
)
def test_analytics_cookies_the_origins_word_and_the_operators_allow_it(
    guessing, origin, path, prefix, cookie, cache
):
    origin.on(prefix + path, reply(cache=cache))
    guessing.get(prefix + path, {"Cookie": cookie})
    assert guessing.get(prefix + path).hit
