"""Wrappers, declared formats, what is said of the fields, and what a log tells besides sizes."""

import json
import math

import pytest

from edged.errors import UserError
from tests.lab.logs.test_formats import FORMATS, LINES, combined, dump, expected, text_of

STAMP = "2026-03-14T09:05:01.123456789Z"
WRAPPERS = {
    "syslog": lambda line: f"Mar  4 09:05:01 web1 server[12]: {line}",
    "rsyslog": lambda line: f"2026-03-14T09:05:01.5+01:00 web1 server: {line}",
    "rfc 5424": lambda line: f'<190>1 {STAMP} web1 server 12 - [meta a="1"] {line}',
    "docker": lambda line: json.dumps({"log": line + "\n", "stream": "stdout", "time": STAMP}),
    "kubernetes": lambda line: f"{STAMP} stdout F {line}",
    "kubernetes in parts": lambda line: f"{STAMP} stdout P {line[:50]}\n{STAMP} stdout F {line[50:]}",
    "kubectl": lambda line: f"[pod/web-1/server] {STAMP} {line}",
    "journald": lambda line: dump(MESSAGE=line, _HOSTNAME="web1"),
}
WITHOUT_HEADER = [name for name, (_, header, _) in FORMATS.items() if not header]


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_every_format_in_every_wrapper(wrapper, read, rows):
    for name in set(WITHOUT_HEADER) - {"syslog", "docker timestamps", "compose in colour"}:
        log = read("".join(WRAPPERS[wrapper](line) + "\n" for line in text_of(name).splitlines()))
        assert (rows(log), log.skipped) == (expected(name), 2), name


def odd(r):
    return f"{r.sent}|{r.status} 0.25 [{r.local}] shop.test{r.path} {r.method} {r.ip}"


@pytest.mark.parametrize(
    ("declared", "write"),
    [
        (
            "$bytes_sent|$status $request_time [$time_local] $host$request_uri $request_method $remote_addr",
            odd,
        ),
        (
            "log_format main escape=json '$bytes_sent|${status} $upstream_response_time [$time_local] '\n"
            "    '$host$uri$is_args$args $request_method $remote_addr';",
            odd,
        ),
        ("%B|%>s %T %t %v%U%q %m %a", odd),
        (
            r'LogFormat "%{Host}i %h %l %u %t \"%r\" %>s %b \"%{Referer}i\" \"%{User-agent}i\"" mine',
            lambda r: "shop.test " + combined(r),
        ),
        (
            r"%{%Y-%m-%d %H:%M:%S}t\t%V\t%h\t%r\t%s\t%O",
            lambda r: "\t".join(
                map(
                    str, [r.when("%F %T"), "shop.test", r.ip, f"{r.method} {r.path} HTTP/2", r.status, r.sent]
                )
            ),
        ),
        (
            "$msec $upstream_addr $http_host $remote_addr $request $status $bytes_sent",
            lambda r: (
                f"{r.time}.000 a:80, b:80 shop.test {r.ip} {r.method} {r.path} HTTP/2 {r.status} {r.sent}"
            ),
        ),
    ],
)
def test_a_declared_format(declared, write, read, rows):
    for wrap in (str, WRAPPERS["docker"], WRAPPERS["syslog"]):
        log = read("".join(wrap(write(line)) + "\n" for line in LINES), log_format=declared)
        assert (rows(log), log.skipped) == (expected("caddy"), 2)


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        ("combined", "no .variable or %directive: combined"),
        ("$remote_addr $status", "needs a time and a URL"),
        ("log_format main '$msec", "no closing quotation"),
        ("$msec;$request_uri", "line 1: does not match --log-format: 192.0.2.1"),
        ("$a " * 2000, "longer than"),
    ],
)
def test_a_declared_format_that_is_of_no_use(declared, message, read):
    with pytest.raises(UserError, match=message):
        read(text_of("common"), log_format=declared)


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (text_of("combined"), "no host, so equal paths are one object"),
        (text_of("combined").replace('"GET /', '"GET http://a.test/'), "host from the request's URL"),
        (text_of("host after the client"), "host from the field after the client"),
        (text_of("host at the end"), "host from field 4 after the size"),
        (text_of("envoy"), "origin time from duration_ms in milliseconds"),
        (text_of("iis"), "date from date, time from time, key from cs-uri-stem"),
        (text_of("json with its own names"), "status from resp_status, size from resp_body_size"),
        (text_of("reordered"), "guessed from the values (--log-format would settle it): time from field 1"),
        (dump(time=1, url="/a", bytes=5, result=404), "no status, so all count as 200"),
        (text_of("csv"), "the URL's extension stands for it"),
    ],
    ids=range(10),
)
def test_it_says_which_field_it_took_for_what(content, said, read):
    assert said in "\n".join(read(content).fields)


def test_types_lifetimes_and_the_origins_times(read):
    def line(url, outcome, duration, lifetime, content_type=None):
        fields = {
            "outcome": outcome,
            "duration": duration,
            "lifetime": lifetime,
            "content_type": content_type,
        }
        return dump(time="2026-03-14T09:05:01Z", url=url, status=200, bytes=9, **fields) + "\n"

    trace = read(
        line("/a.png", "miss", 0.5, 60, "Text/HTML; charset=utf-8")
        + line("/a.png", "hit", 0.001, 60)
        + line("/a.png", "pass", 0.25, 0)
        + line("/b.css?v=1.2", "miss", 2.0, None)
    ).trace
    assert list(trace.keys) == [0, 0, 1, 2]
    assert list(trace.lifetimes) == [60, 0, math.inf]
    assert list(trace.fetch_seconds) == [0.5, 0.25, 2.0]
    assert (trace.content_types[0], trace.content_types[2]) == ("text/html", "text/css")
