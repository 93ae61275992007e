"""The error that users see."""


class UserError(Exception):
    """Bad usage, input or settings. The command line prints the message as one line and exits 2."""
