"""The table of items, against a dict; and what an item promises to a policy."""

import copy
import pickle
from random import Random

import pytest

from policies import Item, Source
from policies.item import FIELDS
from policies.shards import MASK
from policies.table import ItemTable


@pytest.mark.parametrize("bits", [11, 63])
def test_it_agrees_with_a_dict_while_it_grows_and_shrinks(bits):
    chance, table, held = Random(bits), ItemTable(salt=bits), {}
    keys = [chance.getrandbits(bits - 2) << 8 & 2**63 - 1 | chance.randrange(2) for _ in range(600)]
    for step in range(8000):
        key = chance.choice(keys)
        assert table.get(key) is held.get(key)
        if chance.random() < (0.9 if step < 3000 else 0.02):
            table.put(item := Item(key, 1))
            held[key] = item
        else:
            assert table.pop(key) is held.pop(key, None)
        assert table.count == len(held)
    assert {item.key: item for shard in range(MASK + 1) for item in table.in_shard(shard)} == held


def test_an_item_keeps_its_fields_in_their_order_and_can_be_pickled_and_copied():
    values = (2**63 - 1, 5, Source.PEER, 1.5, 2.5, 3.5, True, 2**64 - 1, 4.5, "state", "value", "a/b", 0.1)
    item = Item(*values)
    for same in (
        item,
        Item(**dict(zip(FIELDS, values, strict=True))),
        pickle.loads(pickle.dumps(item)),
        copy.copy(item),
    ):
        assert tuple(getattr(same, name) for name in FIELDS) == values
        assert same.revalidatable is True and same.source is Source.PEER
    assert Item(1, 1, version=-1).version != Item(1, 1, version=1).version
