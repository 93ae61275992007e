"""The settings of a route, and how it inherits them from its preset and the top level."""

import functools
import itertools
import re
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator

from edged.http import headers
from edged.setting_types import MIB, Duration, File, Listed, Servers, Size, Timeout

PresetName = Literal["wordpress", "django", "video", "packages"]
PRESETS: tuple[str, ...] = get_args(PresetName)

_TOKEN = re.compile(headers.TOKEN.decode())
_FRAMING = {"content-length", "content-range", "range", "expect", *map(bytes.decode, headers.OF_ONE_HOP)}
_TABLES = ("request_headers", "response_headers")
_LARGEST_PLUGIN = MIB
_NGINX_VARIABLE = re.compile(
    r"\$\{?(host|scheme|uri|args|(http|remote|proxy|request|server|upstream|cookie|arg|ssl)_\w+)\b\}?"
)


def _pattern(what: str, forbidden: str) -> AfterValidator:
    def check(pattern: str) -> str:
        if not pattern or not pattern.isprintable() or re.search(forbidden, pattern):
            raise ValueError(f"{pattern!r} is not {what}")
        if re.search(r"^\^|\$$|\\|\(.*\|.*\)|^\.\*|[_-]\.\*$", pattern):
            raise ValueError(
                f"{pattern!r} looks like a regular expression, but patterns take only *, ? and []"
            )
        return pattern

    return AfterValidator(check)


def _header_name(name: str) -> str:
    if not _TOKEN.fullmatch(name) or "*" in name:
        raise ValueError(f"{name!r} is not a header's name")
    if name.lower() in _FRAMING:
        raise ValueError(f"edged writes {name} itself, and no rule may change it")
    return name


def _header_value(value: str) -> str:
    if not value.replace("\t", " ").isprintable():
        raise ValueError(f"{value!r} has a line break or another control character")
    if variable := _NGINX_VARIABLE.search(value):
        raise ValueError(
            f"{variable[0]} would be sent as it stands, since there are no variables; "
            "edged sends X-Forwarded-For, -Host and -Proto itself, and Host under preserve_host"
        )
    return value.strip()


def _forwardable(name: str) -> str:
    if re.fullmatch(r"host|forwarded|x-forwarded-(for|host|proto|worker)", name, re.IGNORECASE):
        raise ValueError(f"edged reads {name} from trusted_proxies already, and tells the origin itself")
    return _header_name(name)


def _status(status: str) -> str:
    if not re.fullmatch(r"[2-5](\d\d|xx)|any", status):
        raise ValueError(f"{status!r} is not a status like 200, or a class like 4xx")
    return status


def _by_status(ttl: Any) -> Any:
    return ttl if isinstance(ttl, dict) else {"any": ttl}


def _one_path(servers: Servers) -> Servers:
    if len({server.path for server in servers}) > 1:
        raise ValueError("the servers of one origin must have the same path")
    return servers


def _host(host: str) -> str:
    if not re.fullmatch(r"(\*\.)?[a-z0-9._-]+|\[[0-9a-f:.]+\]", host.lower()):
        raise ValueError(f"{host!r} is not a name like example.com or *.example.com, without a port")
    return host.lower()


def _prefix(prefix: str) -> str:
    if not prefix.startswith("/") or "?" in prefix:
        raise ValueError(f"{prefix!r} is not a path that starts with /")
    if "*" in prefix:
        raise ValueError(
            f"{prefix!r} has a *, but a prefix is not a pattern; write what precedes it, or path"
        )
    return prefix


@dataclass(frozen=True)
class PluginFile:
    """Read once with the settings, so that every process runs the same text."""

    path: Path
    source: bytes = field(repr=False)

    @classmethod
    def read(cls, value: object) -> "PluginFile | None":
        if isinstance(value, PluginFile):
            return value
        if value is None or value == "":
            return None
        if not isinstance(value, str | Path):
            raise ValueError(f"{value!r} is not a file's name")
        path = Path(value).expanduser().absolute()
        try:
            with path.open("rb") as file:
                source = file.read(_LARGEST_PLUGIN + 1)
        except OSError as error:
            raise ValueError(f"cannot read {path}: {error.strerror}") from None
        if len(source) > _LARGEST_PLUGIN:
            raise ValueError(f"{path} is larger than 1 MiB")
        return cls(path, source)


_Paths = Annotated[
    tuple[Annotated[str, _pattern("a pattern that starts with / or *", "^[^/*]")], ...], Listed
]
_Cookies = Annotated[tuple[Annotated[str, _pattern("a pattern for a cookie's name", r"[\s=;]")], ...], Listed]
_Query = Annotated[tuple[Annotated[str, _pattern("a pattern for a parameter's name", r"[=&]")], ...], Listed]
_Headers = Annotated[tuple[Annotated[str, _pattern("a pattern for a header's name", r"[\s:]")], ...], Listed]
_Edits = dict[Annotated[str, AfterValidator(_header_name)], Annotated[str, AfterValidator(_header_value)]]


class RuleSettings(BaseModel):
    """The rules that change what is stored. They are in the key, so no copy outlasts a change of one."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    bypass_cookies: _Cookies = ()
    bypass_headers: _Headers = ()
    bypass_query: _Query = ()
    keep_cookies: _Cookies | None = None
    drop_cookies: _Cookies = ()
    key_cookies: _Cookies = ()
    key_headers: _Headers = ()
    ignore_query: _Query = ()
    ttl: Annotated[dict[Annotated[str, AfterValidator(_status)], Duration], BeforeValidator(_by_status)] = {}
    stale_while_revalidate: Duration | None = None
    stale_if_error: Duration | None = None
    request_headers: _Edits = {}
    forward_headers: Annotated[tuple[Annotated[str, AfterValidator(_forwardable)], ...], Listed] = ()
    strip_prefix: bool = False
    plugin: Annotated[PluginFile | None, PlainValidator(PluginFile.read)] = None
    compress: bool = False
    compress_personal: bool = False


class InheritedSettings(RuleSettings):
    """What a route may set, and otherwise takes from the top level."""

    preset: PresetName | Literal[""] = ""
    origin: Annotated[Servers, AfterValidator(_one_path)] = ()
    origin_ca: File | None = None
    origin_tls_name: Annotated[str, Field(pattern=r"^[A-Za-z0-9_][A-Za-z0-9._-]{0,252}$")] | None = None
    preserve_host: bool = False
    send_via: bool = True
    rewrite_location: bool = True
    response_headers: _Edits = {}
    max_response_head_size: Annotated[Size, Field(ge=1024, le=16 * MIB)] = 512 * 1024
    max_origin_connections: int = Field(default=4096, ge=1)
    connect_timeout: Timeout = 5
    origin_timeout: Timeout = 60
    health_path: Annotated[str, Field(pattern=r"^/[!-~]*$")] | None = None
    health_interval: Timeout = 2

    bypass: bool = False
    default_ttl: Duration | None = None
    guess_with_cookies: bool = False
    strict_s_maxage: bool = False
    max_tags: int = Field(default=20_000, ge=0)
    max_stale: Duration = 0
    stale_if_unreachable: Duration = 3600
    set_cookie: Literal["pass", "strip", "store"] = "pass"
    sort_query: bool = False
    drop_query: Annotated[tuple[str, ...], Listed] = ()
    normalize_accept_encoding: bool = True
    client_cache_control: bool = True


class RouteSettings(InheritedSettings):
    """Which requests a route takes, and what it sets for them."""

    host: Annotated[str, AfterValidator(_host)] | None = None
    prefix: Annotated[str, AfterValidator(_prefix)] = "/"
    path: _Paths = ()

    def name(self) -> str:
        return f"{self.host or '*'}{self.prefix}" + (f" [{' '.join(self.path)}]" if self.path else "")


class FullRoute(RouteSettings):
    """A route with all that it inherits."""

    exceptions: tuple["FullRoute", ...] = ()
    """Its preset's routes. The first whose `path` matches takes a request from it."""
    overridden: tuple[str, ...] = ()
    """Warnings of safeguards in its preset that the operator's own settings undo."""


def preset_text(name: str) -> str:
    return resources.files("edged").joinpath("presets", f"{name}.toml").read_text("utf-8")


@functools.cache
def _preset(name: str) -> tuple[RouteSettings, ...]:
    """Its top level, and then its routes."""
    top = tomllib.loads(preset_text(name)) if name else {}
    routes = top.pop("routes", ())
    return tuple(map(RouteSettings.model_validate, (top, *routes)))


def _given(settings: InheritedSettings) -> dict[str, Any]:
    names = settings.model_fields_set & RouteSettings.model_fields.keys()
    return {name: getattr(settings, name) for name in names}


def _merged(layers: list[dict[str, Any]]) -> dict[str, Any]:
    """Later layers win. Tables of headers merge by name."""
    values = {name: value for layer in layers for name, value in layer.items()}
    for table in _TABLES:
        lines = {line[0].lower(): line for layer in layers for line in layer.get(table, {}).items()}
        values[table] = dict(lines.values())
    return values


def resolve(route: RouteSettings, top: InheritedSettings) -> FullRoute:
    """A preset ranks just below the settings of the table that names it."""
    named_here = "preset" in route.model_fields_set
    name = route.preset if named_here else top.preset
    base, *exceptions = map(_given, _preset(name))
    below, above = ([_given(top)], [_given(route)]) if named_here else ([], [_given(top), _given(route)])
    full = [
        FullRoute.model_construct(**_merged([*below, base, each, *above]) | {"path": each["path"]})
        for each in exceptions
    ]
    return FullRoute.model_construct(
        **_merged([*below, base, *above]),
        exceptions=tuple(full),
        overridden=tuple(_overridden(name, _merged(above), base, exceptions)),
    )


def outranked(routes: list[FullRoute]) -> Iterator[str]:
    """Warnings of a `path` that takes requests from a longer prefix's bypass or origin."""
    for first, second in itertools.permutations(routes, 2):
        narrower = second.prefix != first.prefix and second.prefix.startswith(first.prefix)
        if not first.path or second.path or first.host != second.host or not narrower:
            continue
        lost = "bypass" if second.bypass > first.bypass else "origin" if second.origin != first.origin else ""
        if lost and any(_may_match_below(pattern, second.prefix) for pattern in first.path):
            yield (
                f"{first.name()} comes before {second.name()}, and takes requests from its {lost}; "
                'to prevent that, give the latter path = ["*"]'
            )


def _may_match_below(pattern: str, prefix: str) -> bool:
    fixed = re.split(r"[*?[]", pattern)[0]
    return fixed.startswith(prefix) or (fixed != pattern and prefix.startswith(fixed))


def _overridden(
    preset: str, own: dict[str, Any], base: dict[str, Any], exceptions: list[dict[str, Any]]
) -> Iterator[str]:
    for name in ("bypass_cookies", "bypass_headers", "bypass_query"):
        if name in own and (lost := [each for each in base.get(name, ()) if each not in own[name]]):
            yield f"{name} replaces the {preset} preset's list, so these no longer pass: {', '.join(lost)}"
    for each in exceptions:
        for name in sorted(each.keys() & own.keys() & {"ttl", "bypass"}):
            if own[name] != each[name] and own[name] is not True:
                yield f"{name} replaces the {preset} preset's own for {', '.join(each['path'])}"
