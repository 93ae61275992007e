"""The station's file of URLs and rates."""

import string
from urllib.parse import quote

from edged.errors import UserError
from edged.http import urls
from edged.lab.csv import Table, read_table
from edged.lab.csv.text import printable
from edged.mesh.broadcaster import ListedUrl
from edged.net.upstream import Upstreams
from edged.proxy.cache_request import CacheRequest, own_request
from edged.proxy.prefetch import USER_AGENT

NAME = "station"
_HIGHEST_RATE = 1e6
# Where a response varies by its coding, this selects the variant that browsers get.
_LINES = [USER_AGENT, (b"Accept", b"*/*"), (b"Accept-Encoding", b"br, gzip")]


def read_listing(path: str, upstreams: Upstreams) -> list[ListedUrl]:
    """The URLs that have a rate. The rates of a repeated URL add up."""
    table = read_table(path, text=["url"], numbers=["rate"])
    found: dict[bytes, ListedUrl] = {}
    for row, rate in enumerate(table.numbers["rate"].tolist()):
        request = listed_request(table, row, upstreams)
        if not 0 <= rate <= _HIGHEST_RATE:
            raise UserError(f"{table.where(row)}: rate must be from 0 to {_HIGHEST_RATE:.0f}, not {rate:g}")
        if rate:
            found.setdefault(request.url, ListedUrl(request, 0.0)).rate += rate
    if not found:
        raise UserError(f"{table.name}: every rate is 0, so there is nothing to broadcast")
    return list(found.values())


def listed_request(table: Table, row: int, upstreams: Upstreams) -> CacheRequest:
    """For the row's `url`, as a browser would send it."""
    text = table.text["url"][row]
    url = quote(text.partition("#")[0], safe=string.punctuation, errors="surrogateescape").encode()
    if urls.split(url) is None:
        raise UserError(
            f"{table.where(row)}: '{printable(text)}' is not a URL as clients ask for it, "
            "like http://example.com/page"
        )
    request = own_request(upstreams, NAME, url, _LINES)
    if request is None:
        raise UserError(f"{table.where(row)}: no route caches {printable(text)}")
    return request
