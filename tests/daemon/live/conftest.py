import pytest

from tests.daemon.live.fleet import Fleet


@pytest.fixture
def fleet(tmp_path, origin):
    with Fleet(tmp_path, origin.url) as fleet:
        yield fleet
