"""A format that the user declares, as nginx's `log_format` or Apache's `LogFormat` spells it."""

import re
import shlex

from edged.errors import UserError
from edged.lab.csv.text import printable
from edged.lab.logs.requests import IN_QUOTES

_LONGEST = 4096
_NGINX = re.compile(r"\$(?:\{(\w+)\}|(\w+))")
_APACHE = re.compile(r"%(?:!?[\d,]+)?[<>]?(?:\{([^}]*)\})?[<>]?([a-zA-Z%])")
_DIRECTIVES = {
    "a": "client_ip", "h": "remote_addr", "l": "ident", "u": "remote_user", "t": "time_local", "r": "request",
    "s": "status", "b": "body_bytes_sent", "B": "body_bytes_sent", "O": "bytes_sent", "m": "request_method",
    "U": "uri", "q": "args", "v": "server_name", "V": "vhost", "D": "duration_us", "T": "duration_s",
}  # fmt: skip
_EPOCH_UNITS = {"sec": "time_sec", "msec": "time_ms", "usec": "time_us"}
_LIST = r"[^\s,]*+(?:(?:, | : )[^\s,]++)*+"
"""nginx logs several addresses or upstreams so."""


def pattern_of(declared: str) -> tuple[re.Pattern[str], list[str], list[str]]:
    """A pattern with a group for each field; the fields' names in nginx's terms; and as they were spelled."""
    if len(declared) > _LONGEST:
        raise UserError(f"--log-format is longer than {_LONGEST} characters")
    text = _without_directive(declared.strip()).replace("\\t", "\t").replace('\\"', '"').removesuffix("\\n")
    apache = not _NGINX.search(text)
    fields = list((_APACHE if apache else _NGINX).finditer(text))
    if not fields:
        raise UserError(f"--log-format has no $variable or %directive: {printable(declared)}")
    names = [_apache_name(*field.groups()) if apache else field[1] or field[2] for field in fields]
    pattern = _literal(text[: fields[0].start()])
    for field, name, end in zip(fields, names, [*(each.start() for each in fields[1:]), None], strict=True):
        following = text[field.end() : end]
        if apache and field.groups() == (None, "t"):
            pattern += r"\[([^\]]*+)\]"
        else:
            spaces = (field[1] or "").count(" ") if apache and name == "time_local" else None
            pattern += f"({_value(name, following[:1], end is None, spaces)})"
        pattern += _literal(following)
    return re.compile(rf"\s*+{pattern}"), names, [field[0] for field in fields]


def _without_directive(text: str) -> str:
    """Of a whole line of the server's configuration, only the format."""
    if not re.match(r"(?i)log_?format\s|'", text):
        return text
    try:
        words = shlex.split(text.removesuffix(";").replace("\\\n", " "))
    except ValueError as error:
        raise UserError(f"--log-format: {str(error).lower()}") from None
    if words[0].lower() == "logformat":
        return "".join(words[1:2])
    return "".join(word for word in words[2 * (words[0] == "log_format") :] if not word.startswith("escape="))


def _apache_name(argument: str | None, letter: str) -> str:
    if argument is None or letter in "ah":
        return _DIRECTIVES.get(letter, "other")
    if letter == "t":
        unit = argument.removeprefix("begin:").removeprefix("end:")
        return "other" if unit.endswith("_frac") or unit == "%z" else _EPOCH_UNITS.get(unit, "time_local")
    if letter == "T":
        return f"duration_{argument}"
    return {"i": f"http_{argument}", "o": f"sent_http_{argument}"}.get(letter, "other")


def _literal(text: str) -> str:
    return " ++".join(map(re.escape, re.split(" +", text)))


def _value(name: str, stop: str, last: bool, spaces: int | None) -> str:
    """Matches a field's value, up to the character `stop`. With none, another field or the end follows."""
    if stop == '"':
        return IN_QUOTES
    if name in ("time_local", "request") and stop in ("", " ", "."):
        spaces = {"time_local": 1, "request": 2}[name] if spaces is None else spaces
        return r"\S++ ++" * spaces + (r"[^\s.]++" if stop == "." else r"\S++")
    if stop == " ":
        return _LIST if "upstream" in name or "forwarded" in name.lower() else r"\S*+"
    if stop == ":" and name in ("remote_addr", "client_ip"):
        return r"\S+"
    if stop:
        return f"[^{re.escape(stop)}]*+"
    if last:
        return ".*+"
    return {"is_args": r"\??+", "uri": r"[^\s?]*+", "request_uri": r"\S*+"}.get(name, r"[^\s/]*+")
