"""`edged replay`, as a user runs it."""

import os
import pty
import re
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import pytest

from policies import registry


def write_log(*requests, name="access.log"):
    """Each request is (client, path, size)."""
    Path(name).write_text(
        "".join(
            f"10.0.0.{client} - - [01/Mar/2026:10:{n // 60:02}:{n % 60:02} +0000] "
            f'"GET {path} HTTP/1.1" 200 {size}\n'
            for n, (client, path, size) in enumerate(requests)
        )
    )


@pytest.fixture(autouse=True)
def log(edged):
    write_log((9, "/a", 100), (5, "/a", 100), (7, "/b", 200), (9, "/a", 100), (5, "/c", 700), (7, "/b", 200))


def test_the_json(edged):
    with open("access.log", "a") as file:
        file.write("not a request\n")
    ran = edged("replay access.log --policy lru --capacity 75% --json")
    assert ran.json == {
        "requests": 6,
        "skipped": 1,
        "results": [
            {
                "policy": "lru",
                "capacity_bytes": 750,
                "hit_ratio": 2 / 6,
                "byte_hit_ratio": 200 / 1400,
                "origin_requests": 4,
                "origin_bytes": 1200,
                "evictions": 3,
                "prefetches": 0,
                "peer_fetches": 0,
            }
        ],
    }
    assert "line 7: not a request" in ran.err


def test_capacities_take_units_and_percentages_round_down_exactly(edged):
    ran = edged("replay access.log --policy gdsf --capacity 29%,33.39%,0.01% --capacity 1KiB,64,290 --json")
    assert [result["capacity_bytes"] for result in ran.json["results"]] == [290, 333, 0, 1024, 64]


@pytest.mark.parametrize(
    ("flags", "hits", "peer_fetches"),
    [("", 2, 0), ("--peer-fetch", 2, 1), ("--overhear", 3, 0), ("--overhear --loss 1", 2, 0)],
)
def test_clients_are_dealt_to_nodes_in_order_of_first_appearance(edged, flags, hits, peer_fetches):
    [result] = edged(f"replay access.log --policy lru --capacity 100% --nodes 2 {flags} --json").json[
        "results"
    ]
    assert (result["hit_ratio"], result["peer_fetches"]) == (hits / 6, peer_fetches)
    assert result["origin_requests"] == 6 - hits - peer_fetches


def test_a_trace_with_versions_has_a_cost_and_an_age_at_any_policys_prices(edged):
    Path("trace.csv").write_text("time,key,size,version\n0,a,1,0\n4,a,1,1\n10,a,1,5\n")
    line = "replay trace.csv --policy lru --capacity 1"
    [result] = edged(line, "--json").json["results"]
    assert (result["mean_age"], result["cost"]) == pytest.approx((2, (1 + 0.01 * 6) / 10))
    priced = f"{line} --option fetch-cost=3 --option age_cost=2 --nodes 2 --overhear --loss 0.25"
    assert edged(priced, "--json").json["results"][0]["cost"] == pytest.approx((3 / 0.75 + 2 * 6) / 10)
    assert "Lowest cost: 1.6 a second with lru" in edged(priced, "--report", "r.html").out
    assert "Cost per second against capacity" in Path("r.html").read_text()


def test_with_no_other_argument_it_names_the_gain_and_the_memory(edged):
    edged("workload zipf --requests 2500 --items 300 --size 4KiB --size-spread 1.5 -o trace.csv")
    out = edged("replay trace.csv").out
    assert registry.DEFAULT in out
    gain, best = re.search(r"Gain: up to (\+[0-9.]+) points with (\S+)", out).groups()
    leads = re.findall(best + r" +[0-9.]+% +([+-][0-9.]+)" * 2, out)
    widest = max((float(requests) + float(volume)) / 2 for requests, volume in leads)
    assert float(gain) == pytest.approx(widest, abs=0.1) and widest > 5  # Each figure is rounded.
    out = edged("replay trace.csv --objective requests").out
    gain, best = re.search(r"Gain: up to (\+[0-9.]+) points with (\S+)", out).groups()
    assert float(gain) == max(map(float, re.findall(rf"{best} +[0-9.]+% +([+-][0-9.]+)", out))) > 5
    assert re.search(r"Memory: .*[KM]iB", out)


def test_the_memory_is_where_the_gains_flatten(edged):
    """Ten objects in a loop: LRU gets nothing until it holds them all, and ninety others are seen once."""
    write_log(*[(1, f"/{n % 10}", 1024) for n in range(410)], *[(1, f"/once/{n}", 1024) for n in range(90)])
    out = " ".join(edged("replay access.log --policy lru").out.split())
    assert "Memory: 10.0 KiB With 10.0 KiB, lru has a hit ratio of 80.0%. Holding all 100.0 KiB" in out
    assert "Memory: more than 9.0 KiB" in edged("replay access.log --policy lru --capacity 9%").out


def test_belady_is_called_an_optimum_only_for_equal_sizes(edged):
    assert "belady (reference)" in edged("replay access.log --policy belady").out
    write_log((1, "/a", 5), (1, "/b", 5), (1, "/a", 5))
    assert "belady (optimum)" in edged("replay access.log --policy belady").out
    assert "optimum" not in edged("replay access.log --policy belady --nodes 2 --overhear").out


def test_a_log_of_one_line_gets_an_answer_and_a_report(edged):
    write_log((1, "/a", 1))
    ran = edged("replay access.log --report r.html")
    assert ran.status == 0 and "nothing to keep" in ran.out
    assert "nothing to keep" in Path("r.html").read_text()


def test_the_report_is_offline_and_keeps_the_logs_text_as_text(edged):
    class Page(HTMLParser):
        def handle_starttag(self, tag, attributes):
            tags.append(tag)
            links.extend(value for name, value in attributes if name in ("src", "href", "xlink:href"))

        def handle_data(self, data):
            texts.append(data)

    tags, links, texts = [], [], []
    url = "/<script>alert(1)</script>?a=$x$&b={{7*7}}"
    write_log((1, url, 10), (1, url, 10), (1, "/b", 20), name="<b>.log")
    with open("<b>.log", "a") as file:
        file.write("<img src=x>\n")
    assert edged("replay <b>.log --policy lru,lfu --report r.html").status == 0
    Page().feed(Path("r.html").read_text())
    assert url in texts and "<b>.log" in texts and any("<img src=x>" in text for text in texts)
    assert not {"script", "img", "b", "link"} & set(tags)
    assert all(link.startswith("#") for link in links)
    assert tags.count("svg") == 4


def test_progress_goes_to_a_terminal_and_results_to_stdout():
    terminal, other_end = pty.openpty()
    command = [sys.executable, "-m", "edged", "replay", "-", "--policy", "lru", "--json"]
    with open("access.log") as log:
        ran = subprocess.run(
            command, stdin=log, stdout=subprocess.PIPE, stderr=other_end, env={"TERM": "xterm"}, check=True
        )
    shown = b""
    while b"Replaying" not in shown:
        shown += os.read(terminal, 4096)
    os.close(terminal)
    os.close(other_end)
    assert b"Reading" in shown and ran.stdout.startswith(b'{\n  "requests": 6')


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--policy lru,fifo", "unknown policy 'fifo'"),
        ("--policy lru,", "empty value"),
        ("--capacity 10parsecs", "'10parsecs'"),
        ("--capacity 0%", "above zero"),
        ("--policy lru --option speed=3", "unknown option 'speed'"),
        ("--policy belady --option speed=3", "unknown option 'speed'"),
        ("--option age_cost=-1", "age_cost"),
        ("--disk-capacity 0", "--disk-capacity takes sizes"),
        ("--policy belady --disk-capacity 1GiB", "plans for one cache"),
        ("--overhear", "--overhear needs --nodes"),
        ("--nodes 2 --loss 0.1", "--loss needs --overhear"),
        ("--nodes 2 --overhear --loss nan", "--loss"),
        ("--report missing/r.html", "no directory missing"),
        ("--report .", "is a directory"),
        ("--report access.log", "also an input"),
        ("missing.log", "missing.log"),
    ],
)
def test_bad_usage_is_one_line(edged, flags, cause):
    assert edged(f"replay access.log {flags}").refused(cause)


def test_a_forgotten_report_name_costs_no_log(edged):
    Path("access.log.1").write_text("precious")
    assert edged("replay --report access.log.1 access.log").refused("will not overwrite")
    assert Path("access.log.1").read_text() == "precious"


def test_it_says_which_fields_it_read(edged):
    Path("odd.log").write_text("5;1773479101;/a\n")
    ran = edged("replay odd.log --policy lru --log-format $bytes_sent;$msec;$uri")
    assert (
        "odd.log as --log-format: time from $msec, key from $uri, size from $bytes_sent; no host" in ran.err
    )


def test_a_lifetime_ends_hits_and_lowers_the_ceiling(edged):
    out = edged("replay access.log --policy lru --capacity 100% --lifetime 2.5s --objective requests").out
    assert "hit ratio of 16.7%. Holding all 1000 B would give 16.7%" in " ".join(out.split())


def test_the_verdict_does_not_pass_over_bytes(edged):
    """Small pages have most of the requests, and one download most of the bytes."""
    pages = [(1, f"/{n}", 10) for n in range(60)]
    write_log(*(pages + [(1, "/big", 1000)] * 4) * 10)
    command = "replay access.log --policy lru,gdsf --capacity 1050 --objective"
    by_requests = " ".join(edged(f"{command} requests").out.split())
    assert "best overall" not in by_requests
    assert re.search(r"it costs the origin \d+% more bytes than lru", by_requests)


def test_the_objective_time_keeps_what_is_slow_to_fetch(edged):
    rows = [f"{n},/{n % 3},100,{1.0 if n % 3 == 2 else 0.01}\n" for n in range(300)]
    Path("slow.csv").write_text("time,url,size,upstream_response_time\n" + "".join(rows))
    ran = edged("replay slow.csv --policy lru,hazard --capacity 100 --objective time --json")
    assert [result["time_hit_ratio"] > 0.9 for result in ran.json["results"]] == [False, True]


def test_a_disk_has_the_large_bodies_and_once_full_takes_only_what_is_asked_for_again(edged):
    write_log(*[(1, f"/{name}", 100 if name == "s" else 300_000) for name in "asasbbbsa"])

    def hits(flags):
        results = edged(f"replay access.log --policy lru,hybrid --capacity 100 --json {flags}").json[
            "results"
        ]
        return round(9 * results[0]["hit_ratio"]), results[1].get("disk_capacity_bytes")

    assert hits("") == (2, None)
    assert hits("--disk-capacity 600000") == (6, 600_000)
    assert hits("--disk-capacity 300000") == (4, 300_000)
