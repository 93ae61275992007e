import gzip

import numpy as np
import pytest

from edged.lab.logs import read_logs
from edged.lab.replay import workloads

MODELS = ["zipf", "shot-noise", "mixture", "on-off", "updating"]


def times_by_key(trace):
    times, keys = np.asarray(trace.times), np.asarray(trace.keys)
    return {key: times[keys == key] for key in np.unique(keys)}


def test_zipf_has_its_rate_and_its_ranking():
    trace = workloads.zipf(50_000, 5, 1.0, rate=10)
    assert trace.times[-1] == pytest.approx(5000, rel=0.02)
    assert np.bincount(trace.keys) / len(trace) == pytest.approx(
        np.array([60, 30, 20, 15, 12]) / 137, abs=0.01
    )


def test_shot_noise_objects_live_for_their_lifespan():
    trace = workloads.shot_noise(40_000, 40, 0.1, lifespan=2000)
    spans = [times[-1] - times[0] for times in times_by_key(trace).values()]
    assert 1800 < np.median(spans) < max(spans) <= 2000
    assert len(spans) == pytest.approx(40 * 21, rel=0.12)
    assert np.histogram(trace.times, 4, (0, 40_000))[0] == pytest.approx([10_000] * 4, rel=0.2)


def test_decaying_shot_noise_has_the_same_lifespan():
    trace = workloads.shot_noise(40_000, 20, 0.0, lifespan=1000, decay=True)
    whole = [times for times in times_by_key(trace).values() if 2000 < times[0] < 30_000 and len(times) > 10]
    assert np.mean([times.mean() - times[0] for times in whole]) == pytest.approx(500, rel=0.08)


@pytest.mark.parametrize("new_share", [0, 0.3, 1])
def test_a_mixture_gives_new_content_its_share(new_share):
    trace = workloads.mixture(5000, 100, lifespan=200, new_share=new_share)
    assert np.mean(np.asarray(trace.keys) >= 100) == new_share
    assert max(trace.keys) < len(trace.sizes)


def test_an_on_off_user_is_silent_for_the_off_period():
    trace = workloads.on_off(40_000, request_rates=[0.5, 0.25, 0], off_periods=[3, 10, 1])
    gaps = {key: np.diff(times) for key, times in times_by_key(trace).items()}
    assert {key: each.min() for key, each in gaps.items()} == pytest.approx({0: 3, 1: 10}, abs=0.02)
    assert {key: each.mean() for key, each in gaps.items()} == pytest.approx({0: 5, 1: 14}, rel=0.03)


def test_on_off_users_start_in_the_steady_state():
    trace = workloads.on_off(40, request_rates=[0.1], clients=8000)
    assert np.histogram(trace.times, 4, (0, 40))[0] == pytest.approx([4000] * 4, rel=0.06)


def test_versions_grow_at_each_objects_own_rate():
    trace = workloads.updating(20_000, 3, update_rate=[0.5, 0, 0.1])
    keys, versions = np.asarray(trace.keys), np.asarray(trace.versions)
    assert all((np.diff(versions[keys == key]) >= 0).all() for key in range(3))
    rates = [versions[keys == key][-1] / trace.times[-1] for key in range(3)]
    assert rates == pytest.approx([0.5, 0, 0.1], rel=0.08)


@pytest.mark.parametrize("model", MODELS)
def test_the_command_writes_a_repeatable_trace_that_replay_reads(edged, tmp_path, model):
    line = f"workload {model} --requests 700 --clients 3 --size 4KiB --size-spread 1"
    text = edged(line).out
    assert edged(line, "--seed", 1).out != text
    assert edged(line, "-o", "trace.csv.gz").status == 0
    assert gzip.decompress((tmp_path / "trace.csv.gz").read_bytes()).decode() == text
    log = read_logs(["trace.csv.gz"])
    assert (len(log.trace), log.skipped, set(log.trace.clients)) == (700, 0, {0, 1, 2})
    assert np.median(log.trace.sizes) == pytest.approx(4096, rel=0.25)
    assert (log.trace.versions is not None) == (model == "updating")


@pytest.mark.parametrize("model", MODELS)
def test_the_smallest_workload(edged, model):
    assert len(edged(f"workload {model} --requests 1 --items 1").out.splitlines()) == 2


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("zipf --lifespan 1h", "--lifespan does not apply to zipf"),
        ("shot-noise --lifespan 0", "--lifespan is too short"),
        ("shot-noise --lifespan soon", "not a duration"),
        ("updating --update-rate 1e9", "--update-rate is too high"),
        ("zipf --skew nan", "not a finite number"),
        ("zipf --size 0", "--size"),
        ("zipf -o nowhere/trace.csv", "no directory nowhere"),
    ],
)
def test_a_bad_workload_is_named(edged, line, cause):
    assert edged(f"workload {line}").refused(cause)
