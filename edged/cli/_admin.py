"""Asking a running node, for the commands that do."""

import http.client
import json
import os
from typing import Any

import click

from edged.errors import UserError
from edged.setting_types import Address

_TIMEOUT_SECONDS = 120

admin_option = click.option(
    "--admin",
    metavar="[https://]HOST:PORT",
    default="127.0.0.1:9180",
    envvar="EDGED_ADMIN",
    show_default=True,
)


def ask(admin: str, path: str, expected: str, posted: dict[str, object] | None = None) -> dict[str, Any]:
    """The answer, which has the key `expected`. Raises UserError."""
    try:
        address = Address.parse(admin.removeprefix("https://").removeprefix("http://").removesuffix("/"))
    except ValueError as error:
        raise UserError(f"--admin: {error}") from None
    headers = {"Content-Type": "application/json"}
    if token := os.environ.get("EDGED_ADMIN_TOKEN"):
        headers["Authorization"] = f"Bearer {token}"
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(address.host, address.host)
    tls = admin.startswith("https://") or os.environ.get("EDGED_ADMIN_TLS", "").lower() in ("1", "true")
    kind = http.client.HTTPSConnection if tls else http.client.HTTPConnection
    connection = kind(host, address.port, timeout=_TIMEOUT_SECONDS)
    try:
        connection.request("POST" if posted else "GET", path, json.dumps(posted) if posted else None, headers)
        response = connection.getresponse()
        answer = json.load(response)
    except (OSError, http.client.HTTPException) as error:
        hint = (
            "; under admin_tls, write https://" if isinstance(error, ConnectionResetError) and not tls else ""
        )
        raise UserError(f"cannot reach edged's admin port at {address}: {error}{hint}") from None
    except ValueError:
        answer = None
    finally:
        connection.close()
    if not isinstance(answer, dict) or answer.keys().isdisjoint({expected, "error"}):
        raise UserError(f"{address} did not answer as edged's admin port does")
    if response.status != 200:
        raise UserError(
            f"{answer.get('error')}" + ("; set EDGED_ADMIN_TOKEN" if response.status == 401 else "")
        )
    return answer
