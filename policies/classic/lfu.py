"""Least frequently used."""

from policies.classic.ranked import Ranked
from policies.policy import Item


class Lfu(Ranked):
    """Admit everything; evict what had the fewest requests since it was stored. Counts never decay."""

    def priority(self, item: Item, requests: int) -> float:
        return requests
