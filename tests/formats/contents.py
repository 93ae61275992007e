"""What each whole data set holds. Released data is never remade, so these values never change."""

from pathlib import Path
from random import Random

from edged.http.purges import Purge
from edged.mesh import MeshSettings, wire
from edged.mesh.link import MeshLink

DATA_SETS = [Path(__file__).with_name(f"{name}.msgpack.xz") for name in ("format1", "dcc9e33")]
NODE = "first"
# The origin's URL is part of every key.
ORIGIN_PORT = 9781
FLAGS = ("--node", NODE, "--policy", "lru", "--hot-tier", "0")

SLICED_SIZE, SLICE = 1_300_000, range(1_048_576, 1_300_000)
BROWSER = {"Accept-Encoding": "gzip, deflate, br"}

# Path, the request's fields, status, the response's fields, the body's size.
KEPT = [
    ("/plain?a=1", {}, 200, {"Content-Type": "text/plain", "ETag": '"1"'}, 300),
    ("/empty", {}, 204, {}, 0),
    ("/missing", {}, 404, {}, 20),
    ("/tagged", {}, 200, {"Surrogate-Key": "kept other"}, 300),
    ("/language", {"Accept-Language": "de"}, 200, {"Vary": "Accept-Language", "Content-Language": "de"}, 300),
    ("/language", {"Accept-Language": "ja"}, 200, {"Vary": "Accept-Language", "Content-Language": "ja"}, 301),
    ("/coding", BROWSER, 200, {"Vary": "Accept-Encoding", "Content-Encoding": "gzip"}, 300),
    ("/coding", {}, 200, {"Vary": "Accept-Encoding"}, 301),
    ("/cookie", {"Cookie": "user=ada"}, 200, {"Vary": "Cookie"}, 300),
    ("/chunked", {}, 200, {}, 600_000),
    ("/revalidated", {}, 200, {"ETag": '"2"'}, 300_000),
]
# Redis missed these purges, so only the journal knows of them.
PURGED = {"/by-url": {"url": "/by-url"}, "/by/prefix": {"prefix": "/by/"}, "/by-tag": {"tag": "/by-tag"}}
SOFT_IN_JOURNAL, SOFT_IN_REDIS = "/soft-in-journal", "/soft-in-redis"

MESH_PURGES = [
    Purge("url", b"//site.test/a"),
    Purge("prefix", b"/b/", soft=True),
    Purge("tag", b"c"),
    Purge("all"),
]
MESH_AUTHOR = 7
MESSAGES = [
    wire.Challenge(to=1, nonce=2),
    wire.Proof(nonce=2, name=NODE, send_only=False, parcels=3),
    wire.Heartbeat(parcels=3, stamp=4, progress={7: 5}),
    wire.Goodbye(),
    wire.Repair(to=1, parcel=3, parts=[0, 2]),
    wire.Purges(author=7, after=5, purges=MESH_PURGES, more_for=1),
    wire.WantPurges(to=1, author=7, after=5),
    wire.Forgotten(to=1, author=7, through=5),
    wire.HoldingsUpdate(added=[8], removed=[9]),
    wire.FetchRequest(to=1, ticket=6, key=8),
    wire.NotHeld(ticket=6),
]


def body(path, size):
    """Every 4 KiB differs from the rest, and yet it compresses well."""
    blocks = (f"{path} {size} {at}\n".encode().ljust(4096, b".") for at in range(0, size, 4096))
    return b"".join(blocks)[:size]


def mesh_link(transmit):
    settings = MeshSettings("udp://239.255.0.1:4000?interface=127.0.0.1", "the fixture's key", NODE)
    return MeshLink(settings, transmit, lambda: 0.0, Random(0))
