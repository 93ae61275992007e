"""Settings, and the one line that a bad start gives."""

import socket
from pathlib import Path

import pytest

from edged.daemon import configuration
from edged.errors import UserError
from tests.support import free_port
from tests.support.daemon import run

ORIGIN = 'origin = "http://127.0.0.1:1"\n'
ROOT = Path(__file__).parents[2]


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8", **flags):
        (tmp_path / "edged.toml").write_text(text, encoding)
        return configuration.load(tmp_path / "edged.toml", flags)

    return load


def test_flags_override_variables_which_override_the_file(load, monkeypatch):
    monkeypatch.setenv("EDGED_CAPACITY", "2MB")
    monkeypatch.setenv("EDGED_HOT_TIER", "2KiB")
    monkeypatch.setenv("EDGED_TRUSTED_PROXIES", "10.0.0.0/8, ::1")
    monkeypatch.setenv("EDGED_OPTIONS__SMALL_SHARE", "0.3")
    settings = load(
        ORIGIN + 'capacity = 1\nhot_tier = 1\nworkers = 4\npolicy = "s3fifo"', capacity="3 MiB", workers=None
    )
    assert (settings.capacity, settings.hot_tier, settings.workers) == (3 << 20, 2048, 4)
    assert (len(settings.trusted_proxies), settings.options) == (2, {"small_share": "0.3"})


def test_the_defaults_listen_on_loopback(load):
    settings = load(ORIGIN)
    assert (str(settings.listen), str(settings.admin)) == ("127.0.0.1:8080", "127.0.0.1:9180")


def test_a_route_inherits_what_it_does_not_set(load):
    route, top = load(
        ORIGIN + 'default_ttl = "2m"\nbypass = true\n[[routes]]\nprefix = "/a"\nbypass = false'
    ).full_routes()
    assert (route.default_ttl, route.bypass, route.origin, top.bypass) == (120, False, top.origin, True)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_is_read(load, encoding):
    assert load(ORIGIN.replace("\n", "\r\n") + "workers = 3 # é\r\n", encoding).workers == 3


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no origin"),
        ("origin = ", "not valid TOML.*line 1|not valid TOML.*end of document"),
        ('origin = "example.com"', "origin .*not a URL like"),
        ('origin = "http://a/base?b"', "no query"),
        ('origin = "http://a:99999"', "origin .*[Pp]ort"),
        (ORIGIN + "capcity = 1", "capcity .*did you mean capacity"),
        (ORIGIN + 'capacity = "10%"', "capacity .*not a size"),
        (ORIGIN + "capacity = 0", "capacity .*greater than 0"),
        (ORIGIN + 'listen = "nowhere"', "listen .*HOST:PORT"),
        (ORIGIN + 'admin = "0.0.0.0:9180"', "EDGED_ADMIN_TOKEN"),
        (ORIGIN + 'policy = "lur"', "unknown policy 'lur'"),
        (ORIGIN + 'trusted_proxies = ["any"]', "trusted_proxies .*'any'"),
        (ORIGIN + 'tls_cert = "a.pem"', "together"),
        (ORIGIN + '[[routes]]\nprefix = "api"', "prefix of route 1 .*starts with /"),
        (ORIGIN + '[[routes]]\nprefix = "/api/*"', "not a pattern"),
        (ORIGIN + "listen = 9180", "address of their own"),
        (ORIGIN + "[[routes]]\nworkers = 2", "workers of route 1 .*top of the file"),
        (ORIGIN + "[[routes]]\n[[routes]]", "route 2 repeats"),
        ("[[routes]]", "route 1 has no origin"),
    ],
)
def test_a_fault_is_named(load, text, cause):
    with pytest.raises(UserError, match=cause):
        load(text)


def test_check_lists_the_routes_of_a_good_file():
    result = run("check", "--config", ROOT / "deploy/rfc9111.toml", "--origin", "https://site.test")
    assert (result.returncode, result.stdout.splitlines()[1]) == (0, "  */ -> https://site.test")


def failure(*arguments, env=None):
    result = run(*arguments, env=env)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1), result.stderr
    return result.stderr


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--mesh", "udp://239.255.0.1:7000?interface=127.0.0.1"], "EDGED_MESH_KEY"),
        (["--redis", "http://a"], "redis://"),
        (["--config", "missing\n.toml"], "cannot read missing"),
        (["--option", "x"], "KEY=VALUE"),
        (["--colour"], "--colour"),
    ],
)
def test_check_fails_with_one_line(flags, cause):
    assert cause in failure("check", "--origin", "http://127.0.0.1:1", *flags)


def test_a_start_that_cannot_work_gives_one_line(tmp_path, proxy):
    def serve(*flags):
        places = ["--listen", free_port(), "--admin", free_port(), "--data-dir", tmp_path]
        return failure("serve", "--origin", "http://127.0.0.1:1", *places, *flags)

    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert f"cannot listen on 127.0.0.1:{port}: Address already in use" in serve("--listen", port)
    unreachable = serve("--redis", f"redis://:hunter2@127.0.0.1:{free_port()}")
    assert "cannot use Redis at redis://127.0.0.1" in unreachable and "hunter2" not in unreachable
    assert "another edged is using" in serve("--data-dir", proxy.data_dir)
