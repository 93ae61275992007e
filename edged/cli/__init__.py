"""The `edged` command. Each module here whose name has no leading underscore defines one subcommand."""

import sys

from edged.daemon import hangup


def main() -> None:
    # Imports take most of a second, and a request to reload must not end the process meanwhile.
    if sys.argv[1:2] in (["serve"], ["broadcast"]):
        hangup.hold()
    from edged.cli import _group

    _group.run()
