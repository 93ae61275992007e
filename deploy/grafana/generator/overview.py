"""What the cache saves, how fast it answers, and what fails."""

from deploy.grafana.generator.panels import NODE, board, figure, graph, quantiles, rate, series, total

# As in edged.stats: a stale answer is a hit, and a rejected request does not count.
_HIT = 'outcome=~"hit|stale"'
_COUNTED = 'outcome!="rejected"'


def _ratio(counter: str, by: str = "") -> str:
    return f"{total(counter, _HIT, by=by)} / {total(counter, _COUNTED, by=by)}"


def _lru_ratio(counter: str, seen: str, missed: str) -> str:
    """LRU's misses are estimated from a sample, so over a short time they can exceed what it saw."""
    hits = f"{total(f'shadow_lru_{seen}')} - {total(f'shadow_lru_{missed}')}"
    return f"clamp_min({hits}, 0) / {total(counter, _COUNTED)}"


def _offload(origin_counter: str, counter: str) -> str:
    return f"1 - {total(origin_counter)} / ({total(counter, _COUNTED)} > 0)"


_LRU = "LRU is what plain LRU of the same capacity would have hit alone, estimated from a sample of keys."
_FAILED = total("responses", 'status="5xx"')

BOARD = board(
    "overview",
    "What the cache saves, how fast it answers, and what fails.",
    {
        "Now": [
            figure("Requests", "Requests that the selected nodes answer.", "reqps", total("requests")),
            figure(
                "Hit ratio", "Requests served from the node's own cache.", "percentunit", _ratio("requests")
            ),
            figure(
                "Byte hit ratio",
                "Body bytes served from the node's own cache.",
                "percentunit",
                _ratio("response_bytes"),
            ),
            figure(
                "Origin offload",
                "How many fewer requests the origin gets than the nodes do.",
                "percentunit",
                _offload("origin_requests", "requests"),
            ),
            figure(
                "Server errors",
                "Responses with a 5xx status, from the origin or from edged.",
                "percentunit",
                f"{_FAILED} / {total('responses')}",
            ),
            figure(
                "Nodes",
                "Selected nodes that Prometheus can scrape.",
                "none",
                f"count({series('info')}) or vector(0)",
            ),
        ],
        "Savings": [
            graph(
                "Hit ratio beside LRU",
                f"Requests served from the node's own cache. {_LRU}",
                "percentunit",
                {"edged": _ratio("requests"), "LRU": _lru_ratio("requests", "requests", "misses")},
            ),
            graph(
                "Byte hit ratio beside LRU",
                f"Body bytes served from the node's own cache. {_LRU}",
                "percentunit",
                {
                    "edged": _ratio("response_bytes"),
                    "LRU": _lru_ratio("response_bytes", "bytes", "miss_bytes"),
                },
            ),
            graph(
                "Origin offload",
                "How much less the origin serves than the nodes do. Peer fetches and collapsed requests "
                "raise it; revalidations and prefetches lower it.",
                "percentunit",
                {
                    "requests": _offload("origin_requests", "requests"),
                    "bytes": _offload("origin_bytes", "response_bytes"),
                },
            ),
            graph(
                "Requests by outcome",
                "Where each response came from.",
                "reqps",
                {"{{outcome}}": total("requests", by="outcome")},
                stacked=True,
            ),
            graph(
                "Hit ratio by node",
                "A node far below the others is cold, or gets different traffic.",
                "percentunit",
                {NODE: _ratio("requests", by="instance")},
            ),
            graph(
                "Throughput",
                "Body bytes sent to clients, and received from origins.",
                "binBps",
                {"to clients": total("response_bytes"), "from origins": total("origin_bytes")},
            ),
        ],
        "Latency": [
            graph(
                "All responses",
                "Time from a request's head to its response's head.",
                "s",
                quantiles("request_duration_seconds", _COUNTED),
            ),
            graph(
                "Hits",
                "The same for hits. The first bucket ends at 250 µs, so anything faster reads as about that.",
                "s",
                quantiles("request_duration_seconds", _HIT),
            ),
            graph(
                "Origin",
                "Time until the head of an origin's response.",
                "s",
                quantiles("origin_duration_seconds"),
            ),
        ],
        "Errors": [
            graph(
                "Responses by status",
                "Responses to clients, by the class of their status.",
                "reqps",
                {"{{status}}": total("responses", by="status")},
                stacked=True,
            ),
            graph(
                "Origin failures",
                "Origin requests that got no whole response. Clients may have been served a stale copy.",
                "reqps",
                {"{{cause}}": total("origin_errors", by="cause")},
                stacked=True,
            ),
            graph(
                "Nodes without Redis, a disk or an origin",
                "How many nodes cannot use their Redis or their disk, or find each origin server unhealthy.",
                "none",
                {
                    "Redis": f"sum(1 - {series('redis_up')})",
                    "Disk": f"sum({series('disk_failing')})",
                    "{{server}}": f"sum by (server) (1 - {series('origin_up')})",
                },
            ),
        ],
        "Content": [
            graph(
                "Occupancy",
                "The share of each node's capacity that is in use.",
                "percentunit",
                {
                    NODE: f"{series('occupancy_bytes')} / {series('capacity_bytes')}",
                    f"{NODE}, disk": series("disk_occupancy_bytes")
                    + f" / clamp_min({series('disk_usable_bytes')}, 1)",
                },
            ),
            graph(
                "Evictions",
                "Objects that left the cache. Those that are lost were dropped by Redis or the disk.",
                "ops",
                {"{{reason}}": total("evictions", by="reason")},
                stacked=True,
            ),
            graph(
                "Not stored",
                "Why fetched responses were not stored. Look here first when the hit ratio is low.",
                "ops",
                {"{{reason}}": f"{total('not_stored', by='reason')} > 0"},
                stacked=True,
            ).no_value("Everything was stored"),
        ],
        "Process": [
            graph(
                "CPU",
                "The share of one core that the main process uses, without workers, the planner and Redis.",
                "percentunit",
                {NODE: rate("process_cpu_seconds")},
            ),
            graph(
                "Memory",
                "Resident memory of the main process, which holds the index, the policy and a hot tier.",
                "bytes",
                {NODE: series("process_resident_memory_bytes")},
            ),
            graph("Connections", "Open client connections.", "short", {NODE: series("connections")}),
        ],
    },
)
