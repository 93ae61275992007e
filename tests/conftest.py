"""Fixtures for tests of the real process. Use `proxy` and `path` where the default settings will do."""

import itertools
import os
import uuid

import pytest
from hypothesis import HealthCheck, settings

from edged import failures
from tests.support import Edged, Origin, RedisServer
from tests.support.servers import find_program

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")

LONGEST_FIRST = "soak daemon/live origins presets lab policies compiler cache deploy cli mesh daemon"


def _no_crash(node):
    assert "Traceback" not in node.log, node.log


@pytest.fixture(scope="session")
def origin():
    origin = Origin()
    yield origin
    origin.close()


@pytest.fixture
def path():
    """A path that no other test uses."""
    return f"/{uuid.uuid4().hex}"


@pytest.fixture(
    scope="session", params=[1, pytest.param(3, marks=pytest.mark.slow)], ids=["one-worker", "three-workers"]
)
def _shared_proxy(request, tmp_path_factory, origin):
    node = Edged(tmp_path_factory.mktemp("proxy"), origin.url, "--workers", request.param)
    yield node
    node.stop()


@pytest.fixture
def proxy(_shared_proxy):
    """A daemon with the default settings, shared by many tests. Each runs with one worker and several."""
    logged = len(_shared_proxy.log)
    yield _shared_proxy
    assert "Traceback" not in _shared_proxy.log[logged:], _shared_proxy.log[logged:]


@pytest.fixture
def start(tmp_path, origin):
    """Starts daemons of the test's own: `start(*flags, settings=..., env=..., origin=URL or None)`."""
    nodes, numbers = [], itertools.count()

    def start(*flags, origin=origin.url, **options):
        nodes.append(Edged(tmp_path / f"node{next(numbers)}", origin, *flags, **options))
        return nodes[-1]

    yield start
    for node in nodes:
        node.kill()
    for node in nodes:
        _no_crash(node)


@pytest.fixture
def start_redis(tmp_path):
    servers = []

    def start_redis(*flags):
        servers.append(RedisServer(tmp_path / f"redis{len(servers)}", *flags))
        return servers[-1]

    yield start_redis
    for server in servers:
        server.kill()


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """The long tests come first, so that no process is left with one when the others have ended."""
    starts = [*(f"tests/{name}/" for name in LONGEST_FIRST.split()), ""]

    def place(item):
        name = item.nodeid if item.get_closest_marker("slow") else ""
        return next(number for number, start in enumerate(starts) if name.startswith(start))

    items.sort(key=place)


def pytest_itemcollected(item):
    """Gives `needs` its meaning."""
    for mark in list(item.iter_markers("needs")):
        item.add_marker(pytest.mark.slow)
        if missing := [program for program in mark.args if find_program(program) is None]:
            item.add_marker(pytest.mark.skip(reason=f"needs {', '.join(missing)}"))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """CI installs every program that a test needs, so there a skip is a failure."""
    report = yield
    if report.skipped and os.environ.get("FAIL_ON_SKIP") and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"skipped, but FAIL_ON_SKIP is set: {report.longrepr[2]}"
    return report


@pytest.fixture(autouse=True)
def _every_failure_is_logged():
    """Else one that an earlier test caused would keep this test's out of the log."""
    failures._throttle = failures.Throttle(10.0)
