"""What a restart does to an item."""

import copy

from policies import Source


def restored_copy(item):
    restored = copy.copy(item)
    restored.source, restored.state = Source.RESTORED, None
    return restored
