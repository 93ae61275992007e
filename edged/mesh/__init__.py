"""Nodes overhear each other's fetches, fetch from each other, and share purges."""

from edged.mesh.api import Announcement, Counters, MeshHost, PeerStatus
from edged.mesh.mesh import Mesh
from edged.mesh.settings import MeshSettings

__all__ = ["Announcement", "Counters", "Mesh", "MeshHost", "MeshSettings", "PeerStatus"]
