"""Nodes overhear each other's fetches, fetch from each other, and share purges."""

from edged.mesh.api import Announcement, MeshCounters, MeshHost, PeerStatus
from edged.mesh.mesh import Mesh
from edged.mesh.settings import MeshSettings

__all__ = ["Announcement", "Mesh", "MeshCounters", "MeshHost", "MeshSettings", "PeerStatus"]
