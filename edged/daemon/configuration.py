"""Reads the three sources of settings, and turns any fault into one line."""

import codecs
import difflib
import logging
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails
from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsConfigDict

from edged.daemon import resources
from edged.errors import UserError
from edged.listener_settings import CertificateSettings, ListenerSettings
from edged.route_settings import RouteSettings
from edged.settings import Settings
from policies import registry

log = logging.getLogger("edged")

_PATHS = ("disk_dir", "plugin", "origin_ca", "tls_cert", "tls_key", "data_dir", "access_log", "cert", "key")
_TABLES: dict[str, type[BaseModel]] = {
    "routes": RouteSettings,
    "listeners": ListenerSettings,
    "certificates": CertificateSettings,
}


class _Environment(Settings, BaseSettings):
    """Gives pydantic-settings the field names to look for. Lists come with commas, not as JSON."""

    model_config = SettingsConfigDict(enable_decoding=False)


def load(file: Path | None, flags: Mapping[str, Any]) -> Settings:
    """A flag that is None was not given."""
    environment = EnvSettingsSource(
        _Environment, env_prefix="EDGED_", env_ignore_empty=True, env_nested_delimiter="__"
    )
    layers: list[tuple[str, Mapping[str, Any]]] = [(str(file), _read(file))] if file else []
    try:
        layers.append(("the environment", environment()))
    except ValueError as error:
        raise UserError(f"the environment: {error}") from None
    layers.append(("the command line", {name: value for name, value in flags.items() if value is not None}))

    merged: dict[str, Any] = {}
    sources: dict[str, str] = {}
    for source, values in layers:
        for name, value in values.items():
            both_tables = isinstance(value, dict) and isinstance(merged.get(name), dict)
            merged[name] = merged[name] | value if both_tables else value
            sources[name] = source
    try:
        settings = Settings.model_validate(merged)
    except ValidationError as error:
        raise UserError(_describe(error.errors()[0], sources)) from None
    try:
        registry.factory(settings.policy, settings.options)
    except registry.PolicyError as error:
        raise UserError(str(error)) from None
    for warning in [*settings.warnings(), *resources.warnings(settings)]:
        log.warning("%s", warning)
    return settings


def _read(file: Path) -> dict[str, Any]:
    try:
        raw = file.read_bytes()
        wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        values = tomllib.loads(raw.decode("utf-16" if wide else "utf-8-sig"))
    except OSError as error:
        raise UserError(f"cannot read {file}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise UserError(f"{file}, line {line}: not UTF-8; save the file as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise UserError(f"{file} is not valid TOML: {error}") from None
    lists = [values[name] for name in _TABLES if isinstance(values.get(name), list)]
    for table in [values, *(table for each in lists for table in each)]:
        for name in _PATHS:
            if isinstance(table, dict) and isinstance(path := table.get(name), str) and path not in ("-", ""):
                table[name] = file.absolute().parent / os.path.expanduser(path)
    if isinstance(options := values.get("options"), dict) and isinstance(options.get("targets"), str):
        options["targets"] = str(file.absolute().parent / os.path.expanduser(options["targets"]))
    return values


def _describe(error: ErrorDetails, sources: Mapping[str, str]) -> str:
    place = error["loc"]
    message = error["msg"].removeprefix("Value error, ")
    if not place:
        return message
    kind = str(place[0])
    table = _TABLES.get(kind) if len(place) > 1 else None
    name = str(place[2]) if table and len(place) > 2 else "" if table else kind
    if error["type"] == "extra_forbidden":
        known = (table or Settings).model_fields
        if table and name in Settings.model_fields:
            message = f"belongs at the top of the file, before any [[{kind}]]"
        elif name in RouteSettings.model_fields:
            message = "belongs in a [[routes]] table"
        else:
            close = difflib.get_close_matches(name.lower(), known, n=1)
            message = "no such setting" + (f"; did you mean {close[0]}?" if close else "")
    elif error["type"] == "missing":
        message = "is required"
    elif error["type"] == "tuple_type" and name in _TABLES:
        message = f"is a list of tables; begin each with [[{name}]]"
    elif error["type"] != "value_error" and name not in ("admin_token", "mesh_key", "redis", "mesh"):
        message = f"{message[0].lower()}{message[1:]}, not {error['input']!r}"
    where = " of ".join(filter(None, [name, f"{kind[:-1]} {int(place[1]) + 1}" if table else ""]))
    return f"{where} (from {sources.get(kind, 'the defaults')}): {message}"
