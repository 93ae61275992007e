"""What a node and a replay both know of the disk's choices."""

from policies.cache import Cache
from policies.item import Item
from policies.recent import Recent

DISK_POLICIES = ("hazard", "lru", "lfu", "gdsf", "s3fifo")
"""Those that a disk can have. The others need timers, plans or peers, and there it has the default."""
LARGEST_IN_MEMORY = 256 * 1024
REFUSALS_NOTED = 65536


def worth_writing(disk: Cache, item: Item, refused: Recent[bool]) -> bool:
    """A full disk takes only what has been asked for before: most of the rest would only wear it."""
    crowded = disk.used + item.size > disk.capacity and disk.get(item.key) is None
    if crowded and refused.get(item.key) is None:
        refused.set(item.key, True)
        return False
    return True
