"""What a node costs before it holds anything."""

import subprocess
import sys


def test_a_node_without_tls_or_a_mesh_loads_no_large_library_that_it_does_not_use():
    check = (
        "import sys, edged.cli.serve, edged.daemon.main, edged.daemon.worker, policies.hazard.policy;"
        "print([name for name in ('cryptography.hazmat', 'numpy', 'matplotlib') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", check], text=True) == "[]\n"
