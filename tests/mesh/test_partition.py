"""Real nodes in network namespaces, which find each other by a name, on IPv6."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.fleet.network import ISOLATED
from tests.support import needs


@needs("unshare", "nsenter", "ip", "mount")
def test_a_purge_is_unconfirmed_across_a_partition_and_takes_effect_when_it_heals():
    if subprocess.run([*ISOLATED, "true"], capture_output=True).returncode:
        pytest.skip("needs permission to make namespaces")
    flags = "--nodes 3 --transports unicast6 --purges 3 --seconds 0 --brief --json"
    command = [sys.executable, "-m", "benchmarks.fleet.scaling", *flags.split()]
    result = json.loads(subprocess.check_output(command, cwd=Path(__file__).parents[2]))
    assert result["origin_fetches"]["20_mb_in_turn"] == 1
    whole, cut = result["sizes"]["3"], result["partition"]
    assert (whole["confirmed_by_all"], whole["served_after"]) == (1, 0)
    assert [cut[name] for name in ("unconfirmed", "served_while_cut", "served_after", "others_kept")] == [
        3,
        3,
        0,
        3,
    ]
