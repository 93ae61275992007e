"""Nodes overhear each other's fetches, fetch from each other, and share purges."""

from edged.mesh.api import Announcement, Confirmation, MeshCounters, MeshHost, PeerStatus, Profile
from edged.mesh.mesh import Mesh
from edged.mesh.settings import MeshSettings

__all__ = [
    "Announcement",
    "Confirmation",
    "Mesh",
    "MeshCounters",
    "MeshHost",
    "MeshSettings",
    "PeerStatus",
    "Profile",
]
