"""What nodes gain from each other, and the health of the channel between them."""

from deploy.grafana.generator.panels import NODE, board, figure, graph, rate, series, total

_SHARED_HITS = total("hits", 'source=~"overheard|peer"')
_FROM_PEERS = total("requests", 'outcome="peer"')

BOARD = board(
    "mesh",
    "What nodes gain from each other, and the health of the channel between them.",
    {
        "Now": [
            figure(
                "Nodes on a mesh",
                "Selected nodes whose transport works.",
                "none",
                f"sum({series('mesh_up')})",
            ),
            figure(
                "Fewest peers",
                "One less than the number of nodes, unless some are cut off.",
                "none",
                f"min({series('mesh_peers')})",
            ),
            figure(
                "Lowest reliability",
                "The share of recent broadcasts that the worst placed node heard.",
                "percentunit",
                f"min({series('mesh_reliability')})",
            ),
            figure(
                "Served thanks to the mesh",
                "Requests answered by a peer, or from a copy that was overheard or came from a peer.",
                "percentunit",
                f"({_SHARED_HITS} + {_FROM_PEERS}) / {total('requests')}",
            ),
        ],
        "Sharing": [
            graph(
                "Hits by source",
                "Hits, by how their content had reached the node.",
                "reqps",
                {"{{source}}": total("hits", by="source")},
                stacked=True,
            ),
            graph(
                "Broadcasts",
                "Every other node hears a broadcast, and keeps it if its policy wants it.",
                "ops",
                {
                    "sent": total("mesh_objects_sent"),
                    "heard": total("mesh_objects_heard"),
                    "kept": total("mesh_objects_completed"),
                },
            ),
            graph(
                "Peer fetches",
                "Misses put to a peer. The origin is asked if the peer has no usable copy, or is too slow.",
                "ops",
                {
                    "answered": total("mesh_fetches_completed"),
                    "no copy": total("mesh_fetches_missed"),
                    "too slow": total("mesh_fetches_failed"),
                },
                stacked=True,
            ),
        ],
        "Channel": [
            graph("Peers", "Other live nodes that each node knows.", "none", {NODE: series("mesh_peers")}),
            graph(
                "Reliability",
                "The share of its peers' recent broadcasts that each node heard, after repairs.",
                "percentunit",
                {NODE: series("mesh_reliability")},
            ),
            graph(
                "Bytes received",
                "Each node decrypts all of this, wanted or not. It grows with the misses of the whole mesh.",
                "binBps",
                {NODE: rate("mesh_bytes_received")},
            ),
            graph(
                "Repairs",
                "Requests for lost datagrams, and datagrams sent again.",
                "ops",
                {"requested": total("mesh_repairs_requested"), "sent": total("mesh_repairs_sent")},
            ),
            graph(
                "Dropped datagrams",
                "Forged ones usually mean a node with another key. A few unverified ones follow a join.",
                "pps",
                {"{{reason}}": total("mesh_datagrams_dropped", by="reason")},
                stacked=True,
            ),
            graph(
                "Broadcasts given up",
                "Responses that were not sent, and broadcasts that a receiver abandoned.",
                "ops",
                {
                    "unsent: {{reason}}": total("mesh_objects_unsent", by="reason"),
                    "abandoned: {{reason}}": total("mesh_objects_abandoned", by="reason"),
                },
                stacked=True,
            ),
        ],
        "Purges": [
            graph(
                "Purges",
                "A purge is issued on one node, and applied on each of the others.",
                "ops",
                {"issued": total("mesh_purges_issued"), "applied": total("mesh_purges_applied")},
            ),
            graph(
                "Faults",
                "A gap empties a node's cache: it had missed more purges than the log holds. "
                "Errors are failures of the transport or the disk.",
                "ops",
                {"purge gaps": total("mesh_purge_gaps"), "errors": total("mesh_errors")},
            ),
            graph(
                "Problems",
                "Nodes that report each cause. Their logs and status pages say more.",
                "none",
                {"{{cause}}": f"sum by (cause) ({series('mesh_problem')})"},
                stacked=True,
            ),
        ],
    },
)
