"""Parsing that several commands share."""

from collections.abc import Iterable

from edged.errors import UserError


def policy_options(pairs: Iterable[str]) -> dict[str, str]:
    """The values of a repeated `--option KEY=VALUE`."""
    options = {}
    for pair in pairs:
        key, equals, value = pair.partition("=")
        if not (key and equals):
            raise UserError(f"--option takes KEY=VALUE, not {pair!r}")
        options[key.strip()] = value.strip()
    return options
