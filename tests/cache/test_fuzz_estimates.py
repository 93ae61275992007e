"""Saved estimates that cannot be used cost what was learned, and nothing more."""

from random import Random

import msgspec
import pytest

from edged import clock
from edged.cache import frames
from edged.cache.policy import estimates
from policies import Policy, registry
from tests.cache.fuzzing import damaged, exercise, new_cache, with_a_strange_value

MAGIC = b"edged estimates 1\n"
NOW = 1.8e9
learners = pytest.mark.parametrize(
    "name", [name for name in registry.names() if registry.load(name).save is not Policy.save]
)


@pytest.fixture
async def saved(name, tmp_path, monkeypatch):
    monkeypatch.setattr(clock, "now", lambda: NOW)
    exercise(cache := new_cache(name), 300, NOW)
    await estimates.save(tmp_path, name, cache.policy)
    return tmp_path / f"estimates-{name}"


def state(policy):
    return msgspec.msgpack.encode(list(policy.save()))


@learners
def test_a_damaged_file_is_set_aside_and_teaches_nothing(name, saved):
    random, data, policy = Random(0), saved.read_bytes(), new_cache(name).policy
    untaught = state(policy)
    last_frame = frames.frame(msgspec.Raw(list(frames.read(MAGIC, data))[-1]))
    for changed in [data.removesuffix(last_frame), *(damaged(data, random) for _ in range(50))]:
        saved.write_bytes(changed)
        estimates.restore(saved.parent, name, policy)
        assert saved.with_name(saved.name + ".unreadable").read_bytes() == changed
    assert state(policy) == untaught

    saved.write_bytes(data)
    estimates.restore(saved.parent, name, policy)
    assert saved.exists() and state(policy) != untaught


@learners
def test_strange_values_with_right_checksums_do_not_stop_a_start(name, saved):
    random, refused = Random(0), 0
    values = [msgspec.msgpack.decode(packed) for packed in frames.read(MAGIC, saved.read_bytes())]
    for _ in range(20):
        saved.write_bytes(MAGIC + b"".join(map(frames.frame, with_a_strange_value(values, random))))
        cache = new_cache(name)
        estimates.restore(saved.parent, name, cache.policy)
        if not saved.exists():
            refused += 1
            exercise(cache, 100, NOW + 10)
    assert refused
