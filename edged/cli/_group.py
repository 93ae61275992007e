"""Finds the subcommand, runs it, and turns its errors into one line and an exit status."""

import importlib
import pkgutil
import sys
from typing import NoReturn

import click

from edged import cli
from edged.errors import UserError
from edged_compiled import BUILD
from policies.registry import PolicyError


class _Commands(click.Group):
    """Imports a subcommand only when it is run, so that `serve` never loads the plotting libraries."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        modules = pkgutil.iter_modules(cli.__path__)
        return [module.name for module in modules if not module.name.startswith("_")]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        command: click.Command = importlib.import_module(f"{cli.__name__}.{cmd_name}").command
        return command


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="edged", message=f"edged, version %(version)s ({BUILD})")
def _edged() -> None:
    """An HTTP caching proxy that learns its traffic."""


def _fail(message: str, status: int = 2) -> NoReturn:
    line = " ".join(message.splitlines())
    click.echo("edged: " + "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line), err=True)
    sys.exit(status)


def run() -> NoReturn:
    try:
        sys.exit(_edged(prog_name="edged", standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(2)
    except click.ClickException as error:
        _fail(error.format_message(), error.exit_code)
    except (UserError, PolicyError) as error:
        _fail(str(error))
    except click.Abort:
        sys.exit(130)
