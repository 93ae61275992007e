"""What the player and the origin agree on. A path holds its object's size, so the origin needs no trace."""

VERSION_FIELD = "X-Object-Version"
"""In a request, the version that the object has reached. In a response, the version of the body."""

ROUTE = "/objects/{key:[0-9]{1,18}}/{size:[0-9]{1,18}}"


def object_path(key: int, size: int) -> str:
    return f"/objects/{key}/{size}"


def content(key: int, version: int, start: int, length: int) -> bytes:
    """A stretch of an object's body, which differs from any other object's or version's."""
    stamp = b"%d v%d\n" % (key, version)
    skip = start % len(stamp)
    return (stamp * ((skip + length) // len(stamp) + 1))[skip : skip + length]


def read_version(text: str) -> int:
    """The value of `VERSION_FIELD`, or 0 if it is not a version."""
    return int(text) if text.isascii() and text.isdigit() and len(text) <= 18 else 0
