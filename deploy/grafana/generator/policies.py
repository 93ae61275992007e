"""What the policies decide, and what they estimate."""

from deploy.grafana.generator.panels import NODE, Panel, board, graph, rate, series, total


def _only_for(policies: str, *panels: Panel) -> dict[str, list[Panel]]:
    return {policies: [panel.no_value(f"No selected node runs {policies}") for panel in panels]}


def _estimate(title: str, description: str, unit: str, name: str) -> Panel:
    return graph(title, description, unit, {NODE: series(f"policy_{name}")})


def _per_second(title: str, description: str, name: str) -> Panel:
    return graph(title, description, "ops", {NODE: rate(f"policy_{name}")})


_STALE = total("requests", 'outcome="stale"')
_REVALIDATED = total("requests", 'outcome="revalidated"')

BOARD = board(
    "policies",
    "What the policies decide and estimate, and how fresh the responses are.",
    {
        "Every policy": [
            graph(
                "Policies in use",
                "How many of the selected nodes run each policy, and what for.",
                "none",
                {"{{policy}}, for {{objective}}": f"count by (policy, objective) ({series('info')})"},
                stacked=True,
            ),
            graph(
                "Admissions",
                "Objects that entered the cache, by how they reached it.",
                "ops",
                {"{{reason}}": total("admissions", by="reason")},
                stacked=True,
            ),
            graph("Objects", "Objects in each node's cache.", "short", {NODE: series("objects")}),
            graph(
                "Stale and revalidated",
                "Requests that found their copy past its lifetime, and got it as it was or once confirmed.",
                "percentunit",
                {
                    "served stale": f"{_STALE} / {total('requests')}",
                    "revalidated": f"{_REVALIDATED} / {total('requests')}",
                },
            ),
            graph(
                "Plans",
                "Plans that the planner process made or failed to make. Some policies need none.",
                "opm",
                {"adopted": f"60 * {total('plans')}", "failed": f"60 * {total('plan_failures')}"},
            ),
            graph(
                "Time spent planning",
                "The share of the time that a plan is under way. Near 100%, the planner cannot keep up.",
                "percentunit",
                {NODE: rate("plan_seconds")},
            ),
        ],
        "What if": [
            graph(
                title,
                "Estimated for other capacities, and for the policies in shadow_policies. A mean over nodes.",
                "percentunit",
                {"{{policy}} at {{scale}}×": f"avg by (policy, scale) ({series(f'what_if_{name}')})"},
            )
            for title, name in (("Hit ratio if", "hit_ratio"), ("Byte hit ratio if", "byte_hit_ratio"))
        ],
        **_only_for(
            "hazard",
            _estimate("History", "Keys that are remembered but not cached.", "short", "history_keys"),
            _per_second("Learning", "Updates of the hazard curve.", "learning_steps"),
            _per_second("Refusals", "Objects worth less than what they would have displaced.", "refused"),
        ),
        **_only_for(
            "fresh-split or fresh-timer",
            _estimate(
                "Age of version",
                "By how many versions recent responses were behind the origin, estimated.",
                "short",
                "version_age",
            ),
            graph(
                "Cost",
                "What the policy minimises, per second: fetches from the origin plus outdated responses.",
                "short",
                {"fetches": total("policy_fetch_cost"), "age": total("policy_age_cost")},
                stacked=True,
            ),
            _estimate(
                "Load share",
                "The share of the mesh's requests that each node asks HAProxy for.",
                "percentunit",
                "load_share",
            ),
        ),
        **_only_for(
            "an overhear policy",
            _estimate(
                "Off period",
                "The typical off period, as a share of the gap between requests for an object.",
                "percentunit",
                "off_share",
            ),
            _estimate(
                "Price of space",
                "Hits per second that a byte must earn to stay; under the objective bytes, bytes served.",
                "sci",
                "space_price",
            ),
            graph(
                "Timers",
                "Objects evicted as their off period began, and broadcasts ignored under a deaf timer.",
                "ops",
                {"evicted": total("policy_active_evictions"), "ignored": total("policy_deaf_refusals")},
            ),
        ),
        **_only_for(
            "hybrid, e-hybrid or proactive",
            _estimate(
                "Reactive fraction",
                "The share of the capacity that the plan leaves to LRU.",
                "percentunit",
                "reactive_fraction",
            ),
            graph(
                "Prediction error",
                "Poisson deviance per request, on held-out epochs. The predictor with the lower one is used.",
                "short",
                {
                    f"{NODE}: network": series("policy_prediction_error"),
                    f"{NODE}: moving average": series("policy_moving_average_error"),
                },
            ),
            graph(
                "Prefetches",
                "Prefetched objects that were then requested, and those that never were.",
                "ops",
                {"used": total("policy_prefetches_used"), "wasted": total("policy_prefetches_wasted")},
                stacked=True,
            ),
        ),
        **_only_for(
            "markov",
            graph(
                "Swaps",
                "Times that a newcomer replaced cached objects, and times that a full cache declined it.",
                "ops",
                {"made": total("policy_swaps"), "declined": total("policy_swaps_declined")},
                stacked=True,
            ),
            _estimate(
                "Price of a swap",
                "Expected hits that a swap must win, to keep evictions within the budget.",
                "short",
                "swap_price",
            ),
        ),
    },
)
