"""What a prefix purge costs, as the cache and the prefix grow, and what its index costs a miss.

    python -m benchmarks.prefix_purge [--objects 1000000]

It times the search in the index, in the thread's CPU time. Each removal then costs what an eviction does.
"""

import argparse
import time
import tracemalloc
from random import Random

from edged.cache.purge.url_order import UrlOrder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--objects", type=int, default=1_000_000)
    most, chance = parser.parse_args().objects, Random(1)
    for count in (most // 100, most):
        numbers = chance.sample(range(count), count)
        objects = [(chance.getrandbits(63), b"https://example.com/item/%07d" % n) for n in numbers]
        order, started = UrlOrder(), time.thread_time()
        for key, url in objects:
            order.add(key, url)
        added = (time.thread_time() - started) / count
        print(f"{count:,} objects")
        for digits in (6, 4):
            started = time.thread_time()
            found = len(list(order.covered(b"//example.com/item/" + b"0" * digits, True)))
            print(f"  finding {found:,}: {(time.thread_time() - started) * 1e6:,.0f} µs")
        started = time.thread_time()
        for key, url in objects:
            order.remove(key, url)
        removed = (time.thread_time() - started) / count
        tracemalloc.start()
        for key, url in objects:
            order.add(key, url)
        size = tracemalloc.get_traced_memory()[0] / count
        tracemalloc.stop()
        print(f"  an object: {added * 1e6:.2f} µs to add, {removed * 1e6:.2f} µs to remove, {size:.0f} bytes")


if __name__ == "__main__":
    main()
