"""Rewrites the manual's references of commands and metrics from the code: `python -m scripts.generate_docs`.

What stands above MARKER in each page is written by hand, and is kept.
"""

import inspect
import re
import secrets
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

import click
from prometheus_client.core import Metric
from prometheus_client.parser import text_string_to_metric_families

from edged.cli._group import _edged
from edged.http.outcomes import Outcome, Reason
from policies import registry
from tests.support.daemon import Edged
from tests.support.servers import free_port

DOCS = Path(__file__).parents[1] / "docs"
MARKER = "<!-- The rest is written by: python -m scripts.generate_docs -->\n"

# The values of these labels depend on the installation, so they are not listed.
_OPEN_LABELS = {"server", "task", "version", "node", "policy", "objective"}
_EXPLAINED_AT: dict[frozenset[str], str] = {
    frozenset(Outcome): "http.md#cache-status",
    frozenset(Reason): "not-cached.md#reasons",
}
_SECTIONS = {
    "Requests": "request|response|hit|byte_hit|connections|shadow|what_if",
    "TLS and HTTP/2": "certificate|tls|http2|proxy_protocol",
    "Origins": "origin",
    "The cache": "admissions|evictions|not_stored|purge|capacity|usable|occupancy|objects|hot_tier|redis",
    "Planning and prefetching": "plan|prefetch",
    "The mesh": "mesh",
    "The node": "",
}


def _subcommands(parent: click.Context) -> Iterator[click.Context]:
    group = parent.command
    assert isinstance(group, click.Group)
    for name in group.list_commands(parent):
        command = group.get_command(parent, name)
        assert command is not None
        context = click.Context(command, parent, info_name=name, **command.context_settings)
        yield from _subcommands(context) if isinstance(command, click.Group) else [context]


def _flag_line(option: click.Option, context: click.Context) -> str | None:
    record = option.get_help_record(context)
    if record is None:
        return None
    flag, text = record
    text = re.sub(
        r"(\s*\[|; )[^\s\[]*\bx[<>][^\]]*\]", lambda found: "]" * (found[1] == "; "), text
    )  # The range.
    text = re.sub(r"\s*\[default: ([^\]]*)\]", r" Default: \1.", text)
    return f"- `{flag}`: {text.strip()}"


def _paragraph(text: str) -> str:
    """Click keeps the lines of a paragraph that starts with a backspace."""
    if text.startswith("\b"):
        return "\n".join("    " + line for line in text.splitlines()[1:])
    return " ".join(text.split())


def commands() -> Iterator[str]:
    contexts = sorted(
        _subcommands(click.Context(_edged, info_name="edged")), key=lambda each: each.info_name != "serve"
    )
    serve_flags: set[str] = set()
    for context in contexts:
        command = context.command
        arguments = [piece for piece in command.collect_usage_pieces(context) if piece != "[OPTIONS]"]
        yield f"## {context.command_path}"
        if arguments:
            yield f"    {context.command_path} {' '.join(arguments)}"
        yield from map(_paragraph, inspect.cleandoc(command.help or "").split("\n\n"))
        options = [each for each in command.params if isinstance(each, click.Option)]
        lines = [line for option in options if (line := _flag_line(option, context))]
        if context.info_name == "serve":
            serve_flags = set(lines)
        elif serve_flags.issuperset(lines):
            missing = sorted(line.split("`")[1] for line in serve_flags.difference(lines))
            yield f"It takes the flags of `edged serve`, except `{'`, `'.join(missing)}`."
            continue
        yield "\n".join(lines)


def _scrape() -> list[Metric]:
    """What a real node exports. It has a mesh on loopback, and a policy with no metrics of its own."""
    mesh = f"udp://239.255.77.1:{free_port()}?interface=127.0.0.1"
    with tempfile.TemporaryDirectory() as directory:
        flags = ["--sample-origin", "--policy", "lru", "--mesh", mesh]
        node = Edged(Path(directory), None, *flags, env={"EDGED_MESH_KEY": secrets.token_hex(32)})
        try:
            return list(text_string_to_metric_families(node.admin("/metrics").body.decode()))
        finally:
            node.stop()


def _metric_line(family: Metric) -> str:
    labels: dict[str, dict[str, None]] = defaultdict(dict)
    for sample in family.samples:
        for label, value in sample.labels.items():
            labels[label][value] = None
    labels.pop("le", None)
    name = family.name + "_total" * (family.type == "counter")
    line = f"- `{name}`: {'Histogram. ' * (family.type == 'histogram')}{family.documentation}"
    described = []
    for label, values in labels.items():
        if page := _EXPLAINED_AT.get(frozenset(values)):
            described.append(f"[`{label}`]({page})")
        elif label in _OPEN_LABELS:
            described.append(f"`{label}`")
        else:
            described.append(f"`{label}` ({', '.join(values)})")
    return f"{line} By {', '.join(described)}." if described else line


def metrics() -> Iterator[str]:
    sections: dict[str, list[str]] = {title: [] for title in _SECTIONS}
    for family in _scrape():
        title = next(title for title, start in _SECTIONS.items() if re.match(f"edged_({start})", family.name))
        sections[title].append(_metric_line(family))
    for title, lines in sections.items():
        yield f"## {title}"
        yield "\n".join(lines)

    exporters: dict[tuple[tuple[str, str], ...], list[str]] = defaultdict(list)
    for name in registry.names():
        policy = registry.load(name)
        if policy.metrics and policy.__module__.startswith("policies."):
            exporters[tuple(policy.metrics.items())].append(name)
    yield "## Policies"
    for declared, names in exporters.items():
        yield f"### {', '.join(names)}"
        yield "\n".join(f"- `edged_policy_{name}`: {text}" for name, text in declared)


PAGES: dict[str, Callable[[], Iterator[str]]] = {"commands.md": commands, "metrics.md": metrics}


def render(name: str) -> str:
    by_hand, marker, _ = (DOCS / name).read_text().partition(MARKER)
    if not marker:
        raise ValueError(f"docs/{name} lacks the line {MARKER.strip()}")
    return by_hand + "\n".join([MARKER, "\n\n".join(PAGES[name]()), ""])


if __name__ == "__main__":
    for page in PAGES:
        (DOCS / page).write_text(render(page))
