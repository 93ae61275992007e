"""Makes the dashboards in deploy/grafana/dashboards. `make dashboards` writes them."""

import warnings
from pathlib import Path

from grafana_foundation_sdk.cog.encoder import JSONEncoder

# The library would rather make its second schema, which older Grafanas cannot read.
with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
    from deploy.grafana.generator import mesh, overview, policies

DIRECTORY = Path(__file__).parent.parent / "dashboards"


def files() -> dict[str, str]:
    """Each dashboard's JSON, by file name."""
    encode = JSONEncoder(sort_keys=True, indent=2).encode
    boards = {"overview": overview.BOARD, "mesh": mesh.BOARD, "policies": policies.BOARD}
    return {f"{name}.json": encode(board) + "\n" for name, board in boards.items()}
