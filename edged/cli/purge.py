"""`edged purge`."""

import click

from edged.cli._admin import admin_option, ask
from edged.errors import UserError


@click.command("purge")
@click.argument("url", required=False)
@click.option("--prefix", metavar="P", help="Every URL, or path on any host, that starts with P.")
@click.option("--tag", metavar="T", help="Every response with T in Surrogate-Key, or another tag header.")
@click.option("--all", "everything", is_flag=True, help="Everything.")
@click.option("--soft", is_flag=True, help="Mark stale, and keep for revalidation.")
@click.option("--require-all", is_flag=True, help="Exit 1 unless every node of the mesh confirms it.")
@admin_option
def command(
    url: str | None,
    prefix: str | None,
    tag: str | None,
    everything: bool,
    soft: bool,
    require_all: bool,
    admin: str,
) -> None:
    """Purge a URL, or a path on every host. The token, if one is needed, is EDGED_ADMIN_TOKEN."""
    chosen = {"url": url, "prefix": prefix, "tag": tag, "all": everything or None}
    asked: dict[str, object] = {kind: value for kind, value in chosen.items() if value is not None}
    if len(asked) != 1:
        raise UserError("give exactly one of URL, --prefix, --tag and --all")
    answer = ask(admin, "/api/purge", "purged", asked | {"soft": soft})
    click.echo(f"Purged {answer['purged']} object{'' if answer['purged'] == 1 else 's'}.")
    if confirmed := answer.get("confirmed"):
        click.echo(f"Confirmed by {', '.join(confirmed)}.")
    if unconfirmed := answer.get("unconfirmed"):
        click.echo(f"Not confirmed by {', '.join(unconfirmed)}.")
    for problem in (problems := answer.get("problems", [])):
        click.echo(f"Warning: {problem['text']}", err=True)
    if require_all and "unconfirmed" not in answer:
        raise click.ClickException("the node is of a release that does not ask its peers to confirm")
    if require_all and (unconfirmed or problems):
        raise click.ClickException("the purge may not have reached every node")
