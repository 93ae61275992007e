"""The file behind the option `targets`. A policy reads no files, and knows objects only by their keys."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from edged.cache.record import variant_key
from edged.cli._listing import listed_request
from edged.errors import UserError
from edged.http import vary
from edged.http.headers import Headers
from edged.lab.csv import Table, read_table
from edged.lab.csv.text import printable
from edged.net.upstream import Upstreams
from edged.settings import Settings
from edged.stats import Stats

_CODINGS = (b"identity", b"gzip", b"br", b"br, gzip")


def for_node(settings: Settings) -> Settings:
    """A URL stands for its response with no Vary, and for those that vary by Accept-Encoding alone."""
    upstreams = Upstreams(settings, Stats())
    variants = [
        vary.select((vary.ACCEPT_ENCODING,), Headers([(vary.ACCEPT_ENCODING, coding)]), share_codings=True)
        for coding in _CODINGS
    ]

    def keys(table: Table, row: int) -> list[int]:
        resource = listed_request(table, row, upstreams).resource()
        return [variant_key(resource, variant) for variant in (None, *variants)]

    return settings.model_copy(update={"options": _read(settings.options, keys)})


def for_trace(options: Mapping[str, str], names: Sequence[str]) -> dict[str, Any]:
    """The log need not have every URL, but must have one."""
    numbers = {name: [key] for key, name in enumerate(names)}
    found = _read(options, lambda table, row: numbers.get(table.text["url"][row], []))
    if not any(keys for _, keys in found["targets"]):
        example = f", which has {printable(names[0])}" if names else ""
        raise UserError(f"{options['targets']}: no url is spelled as in the log{example}")
    return found


def _read(options: Mapping[str, Any], keys_of: Callable[[Table, int], list[int]]) -> dict[str, Any]:
    if options["targets"] == "-":
        raise UserError("targets must be a file, and not standard input")
    table = read_table(options["targets"], text=["url"], numbers=["probability"])
    targets, rows = [], dict[object, int]()
    for row, probability in enumerate(table.numbers["probability"].tolist()):
        if not 0 <= probability <= 1:
            raise UserError(f"{table.where(row)}: probability must be from 0 to 1, not {probability:g}")
        keys = keys_of(table, row)
        if (first := rows.setdefault(keys[0] if keys else table.text["url"][row], row)) != row:
            raise UserError(
                f"{table.where(row)}: this URL has a target already, on line {table.lines[first]}"
            )
        targets.append((probability, keys))
    return {**options, "targets": targets}
