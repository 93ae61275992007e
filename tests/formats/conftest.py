import lzma

import msgspec
import pytest

from edged import clock


@pytest.fixture
def stored(request, tmp_path, monkeypatch):
    """A directory with the files in the test module's `FIXTURE`, ten minutes after they were made."""
    fixture = msgspec.msgpack.decode(lzma.decompress(request.module.FIXTURE.read_bytes()))
    monkeypatch.setattr(clock, "now", lambda: fixture["made_at"] + 600)
    for name, data in fixture["files"].items():
        (tmp_path / name).write_bytes(data)
    return tmp_path
