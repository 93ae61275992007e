import gc
from random import Random

import pytest

from edged.cache.engine import MOST_VARIANTS
from edged.cache.groups import MOST_PACKED, Groups


@pytest.mark.parametrize("size", [1, 2, MOST_PACKED, MOST_PACKED + 1, 20_000])
def test_a_group_holds_its_keys_at_every_size(size):
    chance, groups = Random(size), Groups()
    keys = [chance.getrandbits(63) for _ in range(size)]
    groups.add(b"other", 0)
    for key in keys:
        groups.add(b"name", key)
    assert sorted(groups.keys(b"name")) == sorted(keys)
    for key in keys[::2]:
        groups.remove(b"name", key)
    assert sorted(groups.keys(b"name")) == sorted(keys[1::2])
    for key in keys[1::2]:
        groups.remove(b"name", key)
    assert (b"name" in groups, len(groups), list(groups.keys(b"other"))) == (False, 1, [0])


@pytest.mark.parametrize("size", [5, MOST_VARIANTS + 1])
def test_the_variants_of_a_resource_stay_in_order(size):
    groups, keys = Groups(), Random(0).sample(range(1000), size)
    for key in keys:
        groups.add(7, key)
    groups.remove(7, keys.pop(3))
    assert list(groups.few(7)) == keys


@pytest.mark.parametrize("size", [3, 1000, 16_000, 20_000])
def test_a_walk_misses_nothing_while_the_group_changes(size):
    groups, seen = Groups(), set()
    for key in range(size):
        groups.add(b"name", key)
    for key in groups.keys(b"name"):
        if key < size:
            seen.add(key)
            groups.remove(b"name", key)
            groups.add(b"name", size + 2 * key)
            groups.add(b"name", size + 2 * key + 1)
    assert seen == set(range(size))


def test_small_groups_give_the_garbage_collector_nothing_to_walk():
    groups = Groups()
    gc.collect()
    before = len(gc.get_objects())
    for key in range(6000):
        groups.add(key % 4000, key)
    assert len(gc.get_objects()) < before + 50
