"""Figure 2: LRU in front of a small group of users."""

import numpy as np

from edged.lab.papers import PaperOptions
from edged.lab.papers.overhearing import bench
from edged.lab.replay import workloads
from edged.lab.replay.findings import Claim, Finding, Plot
from policies.classic.lru import Lru
from policies.overhearing import model
from policies.overhearing.policy import OverhearEvent


def figure_2(settings: PaperOptions) -> Finding:
    items = model.Catalogue(np.full(1000, 5000.0), workloads.popularity(1000, 1.4))
    users, total = ((1, 300), 6000) if settings.quick else ((1, 2, 5, 10, 30, 100, 300, 1000), 45_000)
    curves = bench.Curves(users)
    for count in users:
        trace = bench.requests(total / count / float(np.sum(1 / items.mean_gap)), count, settings.seed, items)
        curves.point(
            {
                "Caching-only, theory": model.caching_only(items, bench.CAPACITY).hit_ratio,
                "LRU": bench.replay(trace, Lru, bench.CAPACITY, settings.seed),
                "overhear-event": bench.replay(trace, OverhearEvent, bench.CAPACITY, settings.seed),
            }
        )
    lru, ours = curves["LRU"], curves["overhear-event"]
    return Finding(
        "Figure 2: LRU with few users",
        f"One cache of 50 serves all users. 1,000 items, β by Zipf's law with skew 1.4, s = 5,000; {total:,} "
        "requests, of which the first third is not counted. Nothing is broadcast.",
        [Plot("One cache, shared by a group", "Users", "Hit ratio", curves.series(), log_x=True)],
        [
            Claim(
                "LRU works for many users, and its hit ratio falls to zero for one.",
                f"{lru[-1]:.3f} for {users[-1]:,} users and {lru[0]:.3f} for one, where overhear-event has "
                f"{ours[0]:.3f}.",
                lru[0] < 0.005 and lru[-1] > 0.05,
            )
        ],
    )
