"""The same five requests, written in every format and saved in every way, give the same trace."""

import bz2
import gzip
import json
import lzma
from datetime import UTC, datetime
from typing import NamedTuple

import pytest

from edged.errors import UserError
from edged.lab.csv.text import zstd

START = 1773479101  # 2026-03-14 09:05:01 UTC


class Line(NamedTuple):
    time: int
    ip: str
    method: str
    path: str
    status: int
    sent: int

    def when(self, spelling):
        return datetime.fromtimestamp(self.time, UTC).strftime(spelling)

    @property
    def iso(self):
        return self.when("%Y-%m-%dT%H:%M:%S.000+00:00")

    @property
    def local(self):
        return self.when("%d/%b/%Y:%H:%M:%S +0000")

    @property
    def url(self):
        return "http://shop.test" + self.path

    @property
    def stem(self):
        return self.path.partition("?")[0]

    @property
    def query(self):
        return self.path.partition("?")[2] or "-"


LINES = [
    Line(START, "192.0.2.1", "GET", "/café.html", 200, 1497),
    Line(START + 1, "192.0.2.2", "POST", "/cart", 200, 12),
    Line(START + 2, "192.0.2.2", "GET", "/missing", 404, 300),
    Line(START + 3, "192.0.2.3", "GET", "/find?q=1", 200, 25000),
    Line(START + 4, "192.0.2.1", "GET", "/café.html", 304, 0),
]


def common(r, target=None):
    return f'{r.ip} - - [{r.local}] "{r.method} {target or r.path} HTTP/1.1" {r.status} {r.sent or "-"}'


def combined(r, target=None):
    return common(r, target) + ' "https://elsewhere.test/?a=[1]" "Browser/1.0 (\\"quoted\\", too)"'


def dump(**fields):
    return json.dumps(fields, ensure_ascii=False)


def caddy(r, logger="http.log.access.log0"):
    request = {
        "remote_ip": "10.0.0.1",
        "client_ip": r.ip,
        "method": r.method,
        "host": "shop.test",
        "uri": r.path,
    }
    request["headers"] = {"Date": ["Thu, 01 Jan 2015 00:00:00 GMT"], "Host": ["other.test"]}
    return dump(ts=r.time + 0.0, logger=logger, request=request, bytes_read=7, size=r.sent, status=r.status)


def cloudfront(r):
    return (
        "\t".join(
            map(
                str,
                [r.when("%Y-%m-%d\t%H:%M:%S"), "AMS1", r.sent, r.ip, r.method, "shop.test", r.stem, r.status],
            )
        )
        + f"\t-\tBrowser%201\t{r.query}\t-\tHit"
    )


def balancer(r):
    times = "0.001 0.002 0.000"
    return f'{r.iso} app/lb/1 {r.ip}:{r.time % 999} 10.0.0.1:80 {times} {r.status} 200 31 {r.sent} "{r.method} {r.url} HTTP/1.1" "-"'  # noqa: E501


CLOUDFRONT_FIELDS = (
    "#Version: 1.0\n#Fields: date time x-edge-location sc-bytes c-ip cs-method cs(Host) cs-uri-stem "
    "sc-status cs(Referer) cs(User-Agent) cs-uri-query cs(Cookie) x-edge-result-type\n"
)

# name: (what precedes a path in a key, the header, how to write a line)
FORMATS = {
    "common": ("", "", common),
    "combined": ("", "", combined),
    "virtual host": ("shop.test:443", "", lambda r: "shop.test:443 " + combined(r)),
    "user with a space": ("", "", lambda r: combined(r).replace("- -", "- Site Admin")),
    "forwarded": ("", "", lambda r: combined(r).replace(" - -", f", 10.0.0.{r.status % 7} - -")),
    "proxy's address first": ("", "", lambda r: f"10.0.0.{r.status % 7} " + combined(r)),
    "no-break spaces": ("", "", lambda r: combined(r).replace(" ", "\xa0")),
    "syslog": ("", "", lambda r: "Mar 14 09:05:01 web1 nginx[12]: " + combined(r)),
    "docker timestamps": ("", "", lambda r: r.when("%Y-%m-%dT%H:%M:%S.1Z ") + combined(r)),
    "compose in colour": ("", "", lambda r: "\x1b[36mweb-1  | \x1b[0m" + combined(r)),
    "edged combined": ("http://shop.test", "", lambda r: combined(r, r.url) + " hit"),
    "edged json": (
        "http://shop.test",
        "",
        lambda r: dump(
            time=r.iso, client=r.ip, method=r.method, url=r.url, status=r.status, bytes=r.sent,
            duration=0.002, outcome="hit", referer=None, user_agent="Browser", node="a",
        ),
    ),
    "nginx json": (
        "shop.test",
        "",
        lambda r: dump(
            time_local=r.local, remote_addr=r.ip, request=f"{r.method} {r.path} HTTP/2.0", host="shop.test",
            status=str(r.status), body_bytes_sent=str(r.sent), bytes_sent="999999", version="1",
        ),
    ),
    "nginx json in parts": (
        "",
        "",
        lambda r: dump(
            msec=f"{r.time}.000", remote_addr=r.ip, request_method=r.method, uri=r.stem, args=r.query,
            status=r.status, body_bytes_sent=r.sent, http_referer="/x",
        ),
    ),
    "caddy": ("shop.test", "", caddy),
    "caddy under compose": ("shop.test", "", lambda r: "caddy  | " + caddy(r)),
    "iis": (
        "",
        "#Software: IIS\n#Fields: date time s-ip cs-method cs-uri-stem cs-uri-query c-ip sc-status sc-bytes cs-bytes\n",  # noqa: E501
        lambda r: f"{r.when('%Y-%m-%d %H:%M:%S')} 10.0.0.1 {r.method} {r.stem} {r.query} {r.ip} {r.status} {r.sent} 9",  # noqa: E501
    ),
    "w3c with the date above": (
        "",
        "#Date: 2026-03-14 00:00:00\n#Fields: time c-ip cs-method cs-uri sc-status bytes cs(User-Agent)\n",
        lambda r: f'{r.when("%H:%M:%S")} {r.ip} {r.method} {r.path} {r.status} {r.sent} "A browser"',
    ),
    "cloudfront": ("shop.test", CLOUDFRONT_FIELDS, cloudfront),
    "cloudfront without its header": ("shop.test", "", cloudfront),
    "alb": ("http://shop.test", "", lambda r: "h2 " + balancer(r)),
    "classic elb": ("http://shop.test", "", balancer),
    "squid": (
        "http://shop.test",
        "",
        lambda r: f"{r.time}.000     35 {r.ip} TCP_MISS/{r.status} {r.sent} {r.method} {r.url} - HIER_NONE/- text/html",  # noqa: E501
    ),
    "host after the client": ("shop.test", "", lambda r: combined(r).replace(" - -", " shop.test -")),
    "host after the user": ("shop.test", "", lambda r: combined(r).replace(" - -", " - - shop.test")),
    "host at the end": ("shop.test", "", lambda r: combined(r) + ' "-" host="shop.test" rt=0.1'),
    "haproxy": (
        "",
        "",
        lambda r: f'{r.ip}:5000 [{r.when("%d/%b/%Y:%H:%M:%S")}.000] web~ site/s1 0/0/1/3/4 {r.status} {r.sent} - - ---- 2/1/0/0/0 0/0 {{a b|c}} "{r.method} {r.path} HTTP/1.1"',  # noqa: E501
    ),
    "envoy": (
        "shop.test",
        "",
        lambda r: f'[{r.iso}] "{r.method} {r.path} HTTP/1.1" {r.status} - 77 {r.sent} 5 4 "{r.ip}" "curl" "id" "shop.test" "10.0.0.3:80"',  # noqa: E501
    ),
    "istio": (
        "shop.test",
        "",
        lambda r: f'[{r.iso}] "{r.method} {r.path} HTTP/1.1" {r.status} - via_upstream - "-" 77 {r.sent} 5 4 "{r.ip}" "curl" "id" "shop.test" "10.0.0.3:80" inbound',  # noqa: E501
    ),
    "s3": (
        "assets",
        "",
        lambda r: f'0a1b assets [{r.local}] {r.ip} - R1 REST.GET.OBJECT key "{r.method} {r.path} HTTP/1.1" {r.status} - 9 {r.sent} 12 11 "-" "curl" -',  # noqa: E501
    ),
    "cloudfront with a timestamp": (
        "shop.test",
        CLOUDFRONT_FIELDS.replace("date", "timestamp DistributionId date"),
        lambda r: f"{r.time}\tE1\t{cloudfront(r)}",
    ),
    "w3c with only a timestamp": (
        "",
        "#Fields: timestamp(ms) c-ip cs-method cs-uri sc-status sc-bytes x-edge\n",
        lambda r: f"{r.time}000\t{r.ip}\t{r.method}\t{r.path}\t{r.status}\t{r.sent}\tAMS1",
    ),
    "json with its own names": (
        "",
        "",
        lambda r: dump(ts=r.iso, ip=r.ip, verb=r.method, uri=r.path, resp_status=r.status, resp_body_size=r.sent),  # noqa: E501
    ),
    "logfmt": (
        "",
        "",
        lambda r: f'time="{r.iso}" ip={r.ip} method={r.method} path="{r.path}" status={r.status} bytes={r.sent} a=b',  # noqa: E501
    ),
    "ltsv": (
        "",
        "",
        lambda r: f"time:[{r.local}]\thost:{r.ip}\treq:{r.method} {r.path} HTTP/1.1\tstatus:{r.status}\tsize:{r.sent}\tua:a b",  # noqa: E501
    ),
    "reordered": (
        "shop.test",
        "",
        lambda r: f'[{r.local}] shop.test {r.ip} {r.status} 0.004 "{r.method} {r.path} HTTP/1.1" {r.sent} "-" "A b"',  # noqa: E501
    ),
    "csv": (
        "",
        "Timestamp,Client IP,Method,URL,Status Code,Bytes,Time\n",
        lambda r: f"{r.iso},{r.ip},{r.method},{r.path},{r.status},{r.sent},0.25",
    ),
    "tsv in which host is the client": (
        "",
        "host\tlogname\ttime\tmethod\turl\tresponse\tbytes\treferer\n",
        lambda r: f"{r.ip}\t-\t{r.time}\t{r.method}\t{r.path}\t{r.status}\t{r.sent}\t",
    ),
}  # fmt: skip

SAVED = {
    "utf-8": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 with no mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "latin-1": lambda text: text.encode("latin-1"),
    "one latin-1 byte": lambda text: text.encode().replace("é".encode(), b"\xe9", 1),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "no final line end": lambda text: text[:-1].encode(),
    "code fence": lambda text: f"```\n{text}```\n".encode(),
    "truncated by rotation": lambda text: bytes(5000) + text.encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "gzip of utf-16": lambda text: gzip.compress(text.encode("utf-16")),
    "two gzip members": lambda text: gzip.compress(text[:99].encode()) + gzip.compress(text[99:].encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "zstd": lambda text: zstd.compress(text[:99].encode()) + zstd.compress(text[99:].encode()),
    "xz": lambda text: lzma.compress(text.encode(), preset=0),
}


def text_of(name, lines=LINES):
    _, header, write = FORMATS[name]
    return header + "".join(write(line) + "\n" for line in lines)


def expected(name):
    site = FORMATS[name][0]
    return [
        (START, site + "/café.html", 1497, 0),
        (START + 3, site + "/find?q=1", 25000, 1),
        (START + 4, site + "/café.html", 1497, 0),
    ]


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_however_it_is_saved(name, read, rows):
    for way, save in SAVED.items():
        log = read(save(text_of(name)))
        assert (rows(log), log.skipped, log.trace.versions) == (expected(name), 2, None), way


@pytest.mark.parametrize("name", FORMATS)
def test_files_joined_end_to_end(name, read, rows):
    log = read(text_of(name, LINES[3:]).encode("utf-8-sig") + text_of(name, LINES[:3]).encode("utf-8-sig"))
    assert (rows(log), log.skipped) == (expected(name), 2)


@pytest.mark.parametrize("name", sorted(FORMATS.keys() - {"common"}))
def test_a_last_line_cut_anywhere_is_whole_or_skipped(name, read, rows):
    last = Line(START + 9, "192.0.2.9", "GET", "/last?a=b", 200, 77777)
    line = FORMATS[name][2](last)
    whole = [*expected(name), (START + 9, FORMATS[name][0] + "/last?a=b", 77777, 2)]
    for length in range(20, len(line), len(line) // 30 + 1):
        log = read(text_of(name) + line[:length])
        assert (rows(log), log.skipped) in [(expected(name), 3), (whole, 2)], line[:length]


def test_w3c_fields_may_change_within_a_file(read, rows):
    log = read(text_of("iis", LINES[:3]) + text_of("w3c with the date above", LINES[3:]))
    assert rows(log) == expected("iis")


def test_cloudfront_prefers_the_body_length_and_the_viewers_host(read, rows):
    fields = "date time sc-bytes cs-method cs(Host) cs-uri-stem sc-status x-host-header sc-content-len"
    log = read(
        f"#Fields: {fields} sc-range-end\n"
        "2026-03-14\t09:05:01\t450\tGET\td1.test\t/a\t200\tshop.test\t100\t-\n"
        "2026-03-14\t09:05:01\t450\tGET\td1.test\t/b\t200\tshop.test\t-\t-\n"
        "2026-03-14\t09:05:01\t450\tGET\td1.test\t/c\t206\tshop.test\t100\t8999\n"
    )
    assert [row[1:3] for row in rows(log)] == [
        ("shop.test/a", 100),
        ("shop.test/b", 450),
        ("shop.test/c", 9000),
    ]


def test_caddys_other_messages_are_not_requests(read, rows):
    start_up = dump(level="info", ts=START - 5.0, msg="using config", file="/etc/Caddyfile") + "\n"
    log = read(start_up * 5000 + caddy(LINES[0], "http.handlers.reverse_proxy") + "\n" + text_of("caddy"))
    assert (rows(log), log.skipped) == (expected("caddy"), 5003)


def test_caddy_gives_a_parts_whole_size(read):
    part = json.loads(caddy(Line(START, "192.0.2.1", "GET", "/film", 206, 100)))
    part["resp_headers"] = {"Content-Range": ["bytes 0-99/5000000"]}
    assert list(read(json.dumps(part)).trace.sizes) == [5_000_000]


def test_nginx_json_with_its_default_escapes(read):
    line = r'{"time":"2026-03-14T09:05:01Z","request":"GET /a\x22b\\x HTTP/1.1","status":200,"bytes":5}'
    assert read(line).trace.names == ['/a"b\\x']


def test_virtual_hosts_keep_equal_paths_apart(read):
    log = read("".join(f"{host} {combined(LINES[0])}\n" for host in ("a.test", "b.test", "A.test")))
    assert list(log.trace.keys) == [0, 1, 0]


@pytest.mark.parametrize("request_line", ["GET /a b.html HTTP/1.0", "GET /a b.html", "GET /a b.html HTTP/3"])
def test_unusual_request_lines(request_line, read):
    assert read(f'::1 - - [14/Mar/2026:09:05:01 +0000] "{request_line}" 200 5\n').trace.names == ["/a b.html"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "\n2026/03/14 [error] 7#7: open() failed\n",
            r"line 2: unknown log format .*: 2026/03/14 \[error\] 7#7",
        ),
        ("1,/a,100\n2,/b,100\n", "header such as time,url,size,client.*: 1,/a,100"),
        ("name,age\nx,3\n", "unknown log format .*: name,age"),
        (json.dumps([{"time": 1, "url": "/a", "size": 1}] * 2), "one object a line"),
        (json.dumps({"time": 1, "url": "/a", "size": 1}, indent=2), "one object a line"),
        (b"\x1b]0;title\x07\x01" * 99, r"\\x1b\]0;title\\x07.*\.\.\.$"),
        (b"PK\x03\x04rest", "workbook"),
        (b"\x28\xb5\x2f\xfdrest", "damaged archive|cut short"),
        (b"\x1f\x8b\x08\0\0\0\0\0\0\0" + b"\xff" * 50, "damaged archive"),
        ("", "no request to replay in .*access0.log"),
        ("time,key,size\n", "no request to replay"),
        (common(LINES[1]), "no request to replay .* the method is not GET"),
    ],
)
def test_what_cannot_be_replayed_is_explained_in_one_line(content, message, read):
    with pytest.raises(UserError, match=message) as error:
        read(content)
    assert str(error.value).isprintable()
