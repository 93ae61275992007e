"""`edged purge`."""

import http.client
import json
import os

import click

from edged.errors import UserError
from edged.setting_types import Address

_TIMEOUT_SECONDS = 120


def _post(admin: Address, asked: dict[str, object]) -> tuple[int, dict[str, object]]:
    headers = {"Content-Type": "application/json"}
    if token := os.environ.get("EDGED_ADMIN_TOKEN"):
        headers["Authorization"] = f"Bearer {token}"
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(admin.host, admin.host)
    connection = http.client.HTTPConnection(host, admin.port, timeout=_TIMEOUT_SECONDS)
    try:
        connection.request("POST", "/api/purge", json.dumps(asked), headers)
        response = connection.getresponse()
        answer = json.load(response)
    except (OSError, http.client.HTTPException) as error:
        raise UserError(f"cannot reach edged's admin port at {admin}: {error}") from None
    except ValueError:
        answer = None
    finally:
        connection.close()
    if not isinstance(answer, dict) or answer.keys().isdisjoint({"purged", "error"}):
        raise UserError(f"{admin} did not answer as edged's admin port does")
    return response.status, answer


@click.command("purge")
@click.argument("url", required=False)
@click.option("--prefix", metavar="P", help="Every URL, or path on any host, that starts with P.")
@click.option("--tag", metavar="T", help="Every response with T in Surrogate-Key, or another tag header.")
@click.option("--all", "everything", is_flag=True, help="Everything.")
@click.option("--soft", is_flag=True, help="Mark stale, and keep for revalidation.")
@click.option(
    "--admin", metavar="HOST:PORT", default="127.0.0.1:9180", envvar="EDGED_ADMIN", show_default=True
)
def command(
    url: str | None, prefix: str | None, tag: str | None, everything: bool, soft: bool, admin: str
) -> None:
    """Purge a URL, or a path on every host. The token, if one is needed, is EDGED_ADMIN_TOKEN."""
    chosen = {"url": url, "prefix": prefix, "tag": tag, "all": everything or None}
    asked: dict[str, object] = {kind: value for kind, value in chosen.items() if value is not None}
    if len(asked) != 1:
        raise UserError("give exactly one of URL, --prefix, --tag and --all")
    try:
        address = Address.parse(admin)
    except ValueError as error:
        raise UserError(f"--admin: {error}") from None
    status, answer = _post(address, asked | {"soft": soft})
    if status != 200:
        raise UserError(f"{answer.get('error')}" + ("; set EDGED_ADMIN_TOKEN" if status == 401 else ""))
    click.echo(f"Purged {answer['purged']} object{'' if answer['purged'] == 1 else 's'}.")
