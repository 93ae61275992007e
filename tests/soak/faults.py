"""Each fault takes the rig, with its traffic flowing, and returns once the fault is over."""

import contextlib
import os
import shutil
import signal

from tests.soak.rig import SETTINGS
from tests.support import Gate, wait_until
from tests.support.disks import exchange, hanging
from tests.support.servers import alive

_HOUR = 3600


def _endure(rig):
    rig.traffic.advance(visits=200, edits=15)


def _until_counted(rig, metric):
    """Returns a function that waits for the metric to rise from what it is now."""
    before = rig.node.metric(metric)
    return lambda: wait_until(lambda: rig.node.metric(metric) > before, f"{metric} to rise")


@contextlib.contextmanager
def _frozen(pid):
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGCONT)


def _snapshot_and_move_on(rig):
    """Leaves Redis with a snapshot that holds what has since been purged."""
    rig.redis.save()
    rig.traffic.advance(visits=200, edits=40)


def kill_redis(rig):
    _snapshot_and_move_on(rig)
    noticed = _until_counted(rig, "edged_redis_outages_total")
    os.kill(rig.processes()["redis"], signal.SIGKILL)
    noticed()


def freeze_redis(rig):
    with _frozen(rig.processes()["redis"]):
        wait_until(lambda: not rig.node.status()["redis"]["up"], "edged to say that Redis is down")
        _endure(rig)


@contextlib.contextmanager
def _memory_limit(rig, share, policy):
    limit = int(rig.redis.info("memory")["used_memory"] * share)
    rig.redis.config_set("maxmemory-policy", policy, "maxmemory", limit)
    yield
    rig.redis.config_set("maxmemory", 0, "maxmemory-policy", "noeviction")


def fill_redis(rig):
    refused = _until_counted(rig, "edged_redis_write_errors_total")
    with _memory_limit(rig, 0.6, "noeviction"):
        refused()
        _endure(rig)


def let_redis_evict(rig):
    with _memory_limit(rig, 0.5, "allkeys-random"):
        _endure(rig)


def delete_keys(rig):
    for key in rig.key_names():
        if rig.random.random() < 0.4:
            rig.redis.unlink(key)
    _endure(rig)
    rig.redis.flushall()


def corrupt_keys(rig):
    """Flips a bit, cuts a value short, or puts another key's value in its place."""
    random, other = rig.random, b"rubbish"
    for key in rig.key_names():
        if (value := rig.redis.get(key)) and random.random() < 0.6:
            at = random.randrange(len(value))
            flipped = value[:at] + bytes([value[at] ^ 1 << random.randrange(8)]) + value[at + 1 :]
            rig.redis.set(key, random.choice((flipped, value[:at], other)), xx=True, keepttl=True)
            other = value
    _endure(rig)


def kill_worker(rig):
    restarted = _until_counted(rig, "edged_worker_restarts_total")
    with rig.traffic.excusing_failures():
        os.kill(rig.processes()["workers"][0], signal.SIGKILL)
        restarted()


def freeze_worker(rig):
    """Briefly, so that it wakes with requests and withdrawals both waiting."""
    with rig.traffic.excusing_failures():
        with _frozen(rig.processes()["workers"][0]):
            rig.node.status()
        _endure(rig)


def kill_planner(rig):
    restarted = _until_counted(rig, "edged_planner_restarts_total")
    os.kill(rig.processes()["planner"], signal.SIGKILL)
    restarted()
    _until_counted(rig, "edged_plans_total")()


def reset_origin(rig):
    website, goal = rig.website, rig.website.spoiled + 60
    with rig.traffic.excusing_failures():
        website.resetting = True
        wait_until(lambda: website.spoiled >= goal, "the origin to cut responses")
        website.resetting = False


def stall_origin(rig):
    website, goal = rig.website, rig.website.spoiled + 20
    with rig.traffic.excusing_failures():
        assert rig.node.reload(SETTINGS + "origin_timeout = 0.4")
        website.stall = gate = Gate()
        wait_until(lambda: website.spoiled >= goal, "edged to give up on stalled responses")
        website.stall = None
        gate.set()
        assert rig.node.reload(SETTINGS)


def step_clock(rig):
    for seconds in rig.random.sample((-_HOUR, _HOUR), 2):
        rig.set_clock(seconds)
        _endure(rig)
    rig.set_clock(0)


def _kill_and_restart(rig, *, with_redis, moment=lambda: True):
    """No child may outlive the daemon."""
    processes = rig.processes()
    with rig.traffic.excusing_failures():
        wait_until(moment, "the moment to kill the daemon")
        if with_redis:
            # Frozen, it cannot save when the daemon dies.
            os.kill(processes["redis"], signal.SIGSTOP)
        rig.node.kill()
        if with_redis:
            os.kill(processes["redis"], signal.SIGKILL)
        rig.node.start()
    children = [*processes["workers"], processes["planner"], processes["redis"]]
    wait_until(lambda: not any(map(alive, children)), "the killed daemon's children to end")
    rig.traffic.visit_everything()


def kill_daemon_mid_write(rig):
    """As the first chunk of a large body reaches Redis."""
    rig.redis.config_set("notify-keyspace-events", "E$")
    with rig.redis.pubsub(ignore_subscribe_messages=True) as writes:
        writes.subscribe("__keyevent@0__:set")

        def first_chunk():
            messages = iter(lambda: writes.get_message(timeout=0.2), None)
            return any(message["data"].endswith(b":0") for message in messages)

        _kill_and_restart(rig, with_redis=False, moment=first_chunk)


def cut_power(rig):
    """Redis goes back to an old snapshot, and the daemon remembers only what is in its files."""
    _snapshot_and_move_on(rig)
    _kill_and_restart(rig, with_redis=True)


def cut_power_and_step_clock(rig):
    """The clock is wrong for one run. Both restarts find the snapshot from before it."""
    rig.redis.save()
    for seconds in (rig.random.choice((-_HOUR, _HOUR)), 0):
        rig.traffic.advance(visits=200, edits=30)
        rig.set_clock(seconds)
        _kill_and_restart(rig, with_redis=True)


def delete_files(rig):
    for file in wait_until(rig.files, "a file"):
        if rig.random.random() < 0.6:
            file.unlink(missing_ok=True)
    _endure(rig)


def corrupt_files(rig):
    """Flips a bit, cuts a file short, or puts another in its place. Open copies stay sound."""
    random, other, draft = rig.random, b"rubbish", rig.node.data_dir / "damaged"
    for file in wait_until(rig.files, "a file"):
        with contextlib.suppress(FileNotFoundError):
            if file.parent.name != "incoming" and (value := file.read_bytes()):
                at = random.randrange(len(value))
                flipped = value[:at] + bytes([value[at] ^ 1]) + value[at + 1 :]
                draft.write_bytes(random.choice((flipped, value[:at], other)))
                exchange(draft, file)
                draft.unlink()
                other = value
    _endure(rig)


def stall_disk(rig):
    failures = "edged_task_failures_total"
    stored = wait_until(lambda: [file for file in rig.files() if file.parent.name != "incoming"], "a file")
    before = rig.node.metric(failures, task="disk")
    with hanging(stored, rig.node.data_dir):
        rig.traffic.visit_everything()
        assert rig.node.metric(failures, task="disk") > before
        _endure(rig)


def remove_disk(rig):
    shutil.rmtree(rig.node.data_dir / "disk", ignore_errors=True)
    _endure(rig)
    rig.traffic.visit_everything()


def kill_daemon_mid_file(rig):
    _kill_and_restart(
        rig, with_redis=False, moment=lambda: any("spool-" in file.name for file in rig.files())
    )


OF_THE_DISK = (delete_files, corrupt_files, stall_disk, remove_disk, kill_daemon_mid_file)
SURVIVED = (
    kill_redis,
    freeze_redis,
    fill_redis,
    let_redis_evict,
    delete_keys,
    corrupt_keys,
    kill_worker,
    freeze_worker,
    kill_planner,
    reset_origin,
    stall_origin,
    step_clock,
)
FATAL = (kill_daemon_mid_write, cut_power, cut_power_and_step_clock)
