"""How routes and presets rank, what a mistake in a rule says, and the patterns."""

import fnmatch

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edged.daemon import configuration
from edged.errors import UserError
from edged.http import cookies
from edged.http.globs import Globs
from edged.http.headers import Headers
from edged.http.routes import Router
from edged.route_settings import PRESETS, preset_text
from tests.support.daemon import run


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "edged.toml").write_text("origin = 'http://a.test'\n" + text)
        return configuration.load(tmp_path / "edged.toml", {})

    return load


def settings_at(settings, target):
    return Router(settings).find(b"http://site.test", target.encode()).settings


def test_a_preset_ranks_just_below_the_table_that_names_it(load):
    settings = load("""
        preset = "wordpress"
        default_ttl = "1h"
        routes = [
            { prefix = "/blog/" },
            { prefix = "/live/", preset = "video" },
            { prefix = "/own/", preset = "video", default_ttl = "2s" },
            { prefix = "/other/", preset = "" },
        ]
    """)
    lifetimes = [settings_at(settings, target).default_ttl for target in ("/", "/blog/", "/live/", "/own/")]
    assert lifetimes == [3600, 3600, 600, 2]
    assert settings_at(settings, "/blog/wp-admin/").bypass
    assert not settings_at(settings, "/other/wp-admin/").bypass
    assert (
        settings_at(settings, "/live/a.m3u8").ttl == {"any": 1} and not settings_at(settings, "/a.m3u8").ttl
    )
    assert settings.warnings() == []


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("preset = 'wordpress'\nbypass_cookies = ['mine']", "no longer pass: wordpress_logged_in_*"),
        ("preset = 'video'\nttl = '1h'", "ttl replaces the video preset's own for *.m3u8"),
    ],
)
def test_undoing_a_presets_safeguard_is_warned_of(load, text, said):
    assert said in load(text).warnings()[0]


@pytest.mark.parametrize("own", ["bypass = true", "origin = 'http://other.test'"])
def test_a_path_that_takes_requests_from_a_prefix_is_warned_of_with_a_cure_that_works(load, own):
    text = "[[routes]]\npath = ['{}']\n[[routes]]\nprefix = '/account/'\n" + own
    (warning,) = load(text.format("*.js")).warnings()
    assert "[*.js] comes before */account/" in warning and warning.endswith('path = ["*"]')
    assert load(text.format("/static/*.js")).warnings() == []
    cured = load(text.format("*.js") + '\npath = ["*"]')
    assert cured.warnings() == [] and settings_at(cured, "/account/a.js").prefix == "/account/"


@pytest.mark.parametrize("name", PRESETS)
def test_a_preset_pasted_into_a_file_means_the_same(load, name):
    named, pasted = load(f"preset = '{name}'"), load(preset_text(name))
    for target in ("/", "/wp-admin/a.css", "/wp-login.php", "/admin/", "/a.m3u8", "/a-1.0.tar.gz"):
        one, other = (
            settings_at(each, target).__dict__ | {"preset": "", "exceptions": ()} for each in (named, pasted)
        )
        assert one == other


def test_check_prints_the_preset():
    printed = run("check", "--origin", "unix:/run/app.sock", "--preset", "django").stdout
    assert "*/ -> unix:/run/app.sock (preset django)" in printed
    assert all(line in printed for line in preset_text("django").splitlines())


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("preset = 'wp'", "'wordpress', 'django', 'video' or 'packages'"),
        ("bypass_cookies = ['a=1']", "not a pattern for a cookie's name"),
        ("bypass_cookies = ['^wordpress_']", "looks like a regular expression"),
        ("bypass_cookies = ['wordpress_.*']", "looks like a regular expression"),
        ("key_headers = ['']", "not a pattern for a header's name"),
        ("ttl = 'soon'", "not a duration"),
        ("ttl = { ok = '1m' }", "not a status"),
        ("request_headers = { Content-Length = '1' }", "no rule may change it"),
        ('response_headers = { X-A = "1\\r\\nX-B: 2" }', "a line break"),
        ("response_headers = { 'X A' = '1' }", "not a header's name"),
        ("forward_headers = ['X-Forwarded-Host']", "already"),
        ("request_headers = { Host = '$host' }", "$host would be sent as it stands"),
        ("response_headers = { X-Cache = 'was ${upstream_cache_status}' }", "there are no variables"),
        ("[[routes]]\norigin = 'http://unix:/run/app.sock:/'", "write it like unix:/run/app.sock"),
        ("[[routes]]\npath = ['*.js']\n[[routes]]\npath = ['*.js']", "of route 1: */ [*.js]"),
        ("plugin = 'missing.py'", "cannot read"),
        ("path = ['*.css']", "belongs in a [[routes]]"),
        ("[[routes]]\npath = ['m3u8']", "path of route 1"),
        ("[[routes]]\norigin = 'unix:app.sock'", "like unix:/run/app.sock"),
        ("[[routes]]\norigin = 'http://a.test/b?c'", "no query"),
        ("[[routes]]\norigin = ['http://a.test/b', 'http://c.test/d']", "the same path"),
    ],
)
def test_a_mistake_in_a_rule_is_one_clear_line(load, text, said):
    with pytest.raises(UserError) as refusal:
        load(text)
    assert said in str(refusal.value) and "\n" not in str(refusal.value)


@given(
    st.lists(st.text("ab*?[]!-", min_size=1, max_size=5), min_size=1, max_size=3), st.text("ab]-", max_size=4)
)
def test_globs_match_as_fnmatch_does(patterns, text):
    assert Globs(patterns).matches(text.encode()) == any(fnmatch.fnmatchcase(text, each) for each in patterns)


@given(
    st.lists(st.text("ab;= \t", max_size=12), min_size=1, max_size=2), st.sampled_from(["a", "a*", "*b", "*"])
)
def test_a_cookie_is_found_wherever_splitting_finds_it(lines, pattern):
    headers, names = Headers([(b"Cookie", line.encode()) for line in lines]), Globs([pattern])
    expected = next(filter(names.matches, map(cookies.name_of, cookies.pairs(headers))), None)
    assert cookies.find(headers, names) == expected
