"""The names by which logs call the fields that replay needs."""

import re
from collections.abc import Sequence

from edged.lab.csv.rows import plain_name

# Each field's usual names, as plain_name spells them, the most trusted first.
_NAMES = {
    "time": """timestamp timeiso8601 datetime timelocal ts msec epoch unixtime timeutc timestamputc eventtime
        starttime startutc edgestarttimestamp timegenerated requesttimestamp accesstime logtime time timems
        timestampms timeus timestampus timens timestampns times timesec timeseconds clocktime t created
        createdat when""",
    "date": "date day",
    "request line": "request requestline httprequest req",
    "key": """requesturi requesturl url uri csuri csuristem clientrequesturi httprequestrequesturl urloriginal
        urlfull httpurl cachekey key requestpath urlpath uripath path objectid objid object obj objectkey
        resource page file filename itemid item contentid request req id""",
    "query": "csuriquery querystring query args urlquery uriquery",
    "host": """xhostheader cshost httphost requesthost clientrequesthost vhost virtualhost urldomain domain
        authority host servername site bucket""",
    "method": "method requestmethod httpmethod csmethod clientrequestmethod httprequestmethod verb",
    "status": """status statuscode scstatus httpstatus httpstatuscode responsestatus responsecode
        responsestatuscode httpresponsestatuscode edgeresponsestatus downstreamstatus elbstatuscode response
        code""",
    "size": """objectsize objsize size sizebytes bodybytessent bodybytes bytes bytessent sentbytes scbytes
        responsesize responsebytes responsebodysize httpresponsebodybytes edgeresponsebytes
        downstreamcontentsize filesize sizekb sizekib sizemb sizemib contentlength length len""",
    "content length": "sccontentlen",
    "content range": "contentrange senthttpcontentrange respheaderscontentrange",
    "range end": "scrangeend",
    "client": """client clientip clientid clientaddr clientaddress clienthost requestclientip cip remoteaddr
        remoteip remoteaddress remotehost requestremoteip requestremoteaddr remote ip ipaddress sourceip srcip
        xforwardedfor httpxforwardedfor visitor userid""",
    "user": "user logname ident rfc931",
    "version": "version",
    "content type": """senthttpcontenttype sccontenttype respheaderscontenttype responsecontenttype
        upstreamhttpcontenttype edgeresponsecontenttype downstreamcontenttype contenttype mimetype mime""",
    "lifetime": "lifetime maxage",
    "origin time": """upstreamresponsetime upstreamheadertime origintime originduration
        originresponsedurationms upstreamservicetime targetprocessingtime turnaroundtimems requesttime reqtime
        responsetime responsetimems duration durations durationms durationus timetaken elapsed elapsedms
        latency urt rt""",
    "cache status": "outcome upstreamcachestatus cachestatus xedgeresulttype cachecachestatus",
}
_RANKS = {field: {name: rank for rank, name in enumerate(names.split())} for field, names in _NAMES.items()}
# Anything else is a title, data or a piece of JSON, even if it ends in "URL".
_COLUMN_NAME = re.compile(r'(?!/|.*://)[^"{}]{1,40}')
_LOOSE = {
    "time": re.compile(r"timestamp|datetime|^date|date$"),
    "key": re.compile(r"(?<!referer)(?<!referrer)(?<!redirect)ur[li]$"),
    "status": re.compile(r"^(?!.*(?:cache|sub|win32|ssl|tls)).*(?:status|statuscode|httpcode|respcode)$"),
    "size": re.compile(r"^(?!req|cs|header|.*(?:received|read|recv|in$)).*(?:bytes|size)"),
}


def candidates(names: Sequence[str]) -> dict[str, list[int]]:
    """For each field, the places of the names that may mean it, best first.

    A nested name such as `http.response.status` also goes by its last part, unless it is a header's.
    """
    whole = [plain_name(name) for name in names]
    last = ["" if "headers." in name else plain_name(name.rpartition(".")[2]) for name in names]
    found = {}
    for field, ranks in _RANKS.items():
        ranked = sorted(
            (tier, ranks[name], place)
            for tier, spellings in enumerate((whole, last))
            for place, name in enumerate(spellings)
            if name in ranks
        )
        places = [place for _, _, place in ranked]
        if field in _LOOSE:
            places += [place for place, name in enumerate(last) if _LOOSE[field].search(name[:80])]
        if places:
            found[field] = list(dict.fromkeys(places))
    return found


def header_score(names: list[str]) -> int:
    """How much a row looks like a log's header: it must name a key, and one more field unless it is alone."""
    if len(names) > 500:
        return 0
    found = candidates([name if _COLUMN_NAME.fullmatch(name) else "" for name in names])
    if "key" not in found and "request line" not in found:
        return 0
    if len(names) == 1:
        return int(plain_name(names[0]) in _RANKS["key"])
    known = len({places[0] for places in found.values()})
    return known if known > 1 else 0
