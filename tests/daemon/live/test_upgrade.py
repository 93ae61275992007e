"""A fleet in mid-upgrade: a node of the first release, taken from git's history, among nodes of this one."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.daemon.live.fleet import ONLY_CACHED, fetch_from_peer, holds, meet, wait_until_held
from tests.support import needs, reply, wait_until
from tests.support.daemon import EDGED, run

pytestmark = needs("git", "tar")

RELEASE = "dcc9e33"


@pytest.fixture(scope="module")
def old_edged(tmp_path_factory):
    """The command. Its children are started by module name too, so it runs in its own directory."""
    tree = tmp_path_factory.mktemp(RELEASE)
    git = ["git", "-c", "safe.directory=*", "-C", Path(__file__).parents[3]]
    archive = subprocess.run([*git, "archive", RELEASE, "edged", "policies"], capture_output=True)
    if archive.returncode:
        pytest.skip(f"needs {RELEASE} in git's history: {archive.stderr.decode()}")
    subprocess.run(["tar", "-x", "-C", tree], input=archive.stdout, check=True)
    return ["env", "-C", tree, f"PYTHONPATH={tree}", sys.executable, "-m", "edged"]


@pytest.mark.parametrize("transport", ["multicast", "redis"])
def test_the_releases_share_objects_and_purges(fleet, old_edged, start_redis, origin, path, transport):
    if transport == "redis":
        fleet.url = start_redis().url
    # What overhears nothing shows that a copy came by a peer fetch.
    old = fleet.add(name="old", command=old_edged, settings="mesh_object_loss = 1" * (transport == "redis"))
    new, deaf = fleet.start("", "mesh_object_loss = 1")
    meet(old, new, deaf)
    assert "mesh" not in old.status()

    body = os.urandom(100_000)
    answer = reply(body, {"Vary": "Accept-Encoding", "Surrogate-Key": "shared", "Age": "100"})
    origin.on(path, answer)
    old.get(path)
    wait_until_held(path, new)
    copy = new.get(path, ONLY_CACHED)
    assert (copy.body, int(copy["age"]) >= 100) == (body, True)
    old.purge(url=path)
    wait_until_held(path, new, held=False)
    # What it fetches before the purge is counted as applied may predate that, and is not shared.
    wait_until(lambda: new.metric("edged_mesh_purges_applied_total"), "the purge to end")

    if transport == "redis":
        path, copy = fetch_from_peer(origin, new, old, path, answer)
    else:
        new.get(path)
        wait_until_held(path, old)
        copy = old.get(path, ONLY_CACHED)
    assert (copy.body, int(copy["age"]) >= 100) == (body, True)
    purged = run("purge", "--admin", f"127.0.0.1:{new.admin_port}", "--tag", "shared", "--require-all")
    assert (purged.returncode, "Confirmed by b, old." in purged.stdout, holds(old, path)) == (0, True, False)

    new.stop()
    assert fetch_from_peer(origin, old, deaf, f"{path}/asked", answer)[1].body == body
    large = os.urandom(3 << 20)
    for first, second in ((old, deaf), (deaf, old)):
        origin.on(target := f"{path}/large-{first.port}", reply(large))
        assert first.get(target).body == second.get(target).body == large
    for node in (old, deaf):
        assert node.metric("edged_mesh_datagrams_dropped_total", reason="malformed") == 0
    assert deaf.status()["mesh"]["problems"] == []

    if transport == "multicast":
        old.wait_until_stored()
        assert old.stop() == 0
        deaf.purge(url=target)
        old.command[: len(old_edged)] = EDGED
        old.start()
        assert (holds(old, f"{path}/large-{old.port}"), holds(old, target)) == (True, False)
