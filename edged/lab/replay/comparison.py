"""Several policies at several capacities on one trace, on as many cores as there are."""

import concurrent.futures
import gc
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from edged.lab.replay import belady
from edged.lab.replay.simulator import Disk, Fleet, ReplayResult, Simulation
from edged.lab.replay.trace import Trace
from policies import registry
from policies.cache import PolicyFactory
from policies.classic.lru import Lru
from policies.disk import DISK_POLICIES
from policies.worth import DEFAULT_OBJECTIVE

_MOST_WORKERS = 8
_KEYS_WORTH_COLLECTING = 20_000
_REQUESTS_WORTH_A_WORKER = 200_000

Progress = Callable[[int], None]


class Run(NamedTuple):
    policy: str
    capacity: int
    result: ReplayResult


@dataclass(frozen=True)
class Comparison:
    """Replays a trace under each policy at each capacity, and prices the results."""

    trace: Trace
    policies: Sequence[str]
    factories: Mapping[str, PolicyFactory]
    """For each of `policies` but Belady's."""
    capacities: Sequence[int]
    objective: str = DEFAULT_OBJECTIVE
    fleet: Fleet = field(default_factory=Fleet)
    seed: int = 0
    fetch_cost: float = 1.0
    age_cost: float = 0.01
    disk_capacity: int = 0

    @cached_property
    def cases(self) -> list[tuple[str, int]]:
        return [(policy, capacity) for policy in self.policies for capacity in self.capacities]

    @cached_property
    def equal_sizes(self) -> bool:
        return min(self.trace.sizes) == max(self.trace.sizes)

    @property
    def duration(self) -> float:
        return self.trace.times[-1] - self.trace.times[0]

    def run_one(self, policy: str, capacity: int, progress: Progress | None = None) -> Run:
        factory: PolicyFactory | Sequence[PolicyFactory]
        if not capacity:
            # A percentage of a short trace rounds down to this. Nothing fits, so no policy has a say.
            factory = Lru
        elif policy == belady.NAME:
            factory = belady.belady(self.trace, self.fleet.nodes)
        else:
            factory = self.factories[policy]
        disk = None
        if self.disk_capacity:
            own = policy in DISK_POLICIES
            disk = Disk(
                self.disk_capacity, self.factories[policy] if own else registry.factory(registry.DEFAULT)
            )
        result = Simulation(
            self.trace,
            factory,
            capacity,
            objective=self.objective,
            fleet=self.fleet,
            seed=self.seed,
            disk=disk,
        ).run(progress)
        if len(self.trace.sizes) > _KEYS_WORTH_COLLECTING:
            # A cache and its policy refer to each other, and would otherwise outlive the next few runs.
            gc.collect()
        return Run(policy, capacity, result)

    @contextmanager
    def start(self) -> Iterator[Callable[[Progress], list[Run]]]:
        """Gives a function that returns the runs, and meanwhile tells its argument of requests replayed.

        Workers are forked here, to share the trace: enter this before starting any thread.
        """
        cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else 1
        worthwhile = len(self.trace) * len(self.cases) // _REQUESTS_WORTH_A_WORKER
        workers = min(cores, worthwhile, len(self.cases), _MOST_WORKERS)
        if workers < 2:
            yield lambda progress: [self.run_one(*case, progress) for case in self.cases]
            return
        context = multiprocessing.get_context("fork")
        done, stop = context.Value("q", 0), context.RawValue("b", 0)

        def collect(progress: Progress) -> list[Run]:
            told = 0
            while True:
                finished, pending = concurrent.futures.wait(futures, 0.1, "FIRST_EXCEPTION")
                progress((count := done.get_obj().value) - told)
                told = count
                for future in finished:
                    future.result()
                if not pending:
                    return [future.result() for future in futures]

        pool = concurrent.futures.ProcessPoolExecutor(workers, context, _Replayer.start, (self, done, stop))
        try:
            futures = [pool.submit(_Replayer.run, *case) for case in self.cases]
            yield collect
        finally:
            stop.value = 1
            pool.shutdown(cancel_futures=True)

    def mean_age(self, result: ReplayResult) -> float:
        """How many versions a response was behind the origin."""
        return result.versions_behind / result.requests

    def cost(self, result: ReplayResult) -> float | None:
        """Per second: c_f/α for each fetch, where α is 1 − loss, and c_a for each version behind."""
        if not self.duration or self.fleet.loss == 1:
            return None
        fetches = result.origin_requests / (1 - self.fleet.loss)
        return (self.fetch_cost * fetches + self.age_cost * result.versions_behind) / self.duration


class _Replayer:
    """What a forked process holds."""

    comparison: Comparison
    done: Any
    stop: Any

    @classmethod
    def start(cls, comparison: Comparison, done: Any, stop: Any) -> None:
        cls.comparison, cls.done, cls.stop = comparison, done, stop
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        threading.Thread(target=cls._end_with_parent, daemon=True).start()

    @classmethod
    def run(cls, policy: str, capacity: int) -> Run:
        return cls.comparison.run_one(policy, capacity, cls._advance)

    @classmethod
    def _advance(cls, requests: int) -> None:
        if cls.stop.value:
            raise concurrent.futures.CancelledError
        with cls.done.get_lock():
            cls.done.value += requests

    @staticmethod
    def _end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)
