"""Tries every command that edged needs, so that a missing permission is named at once."""

from redis.asyncio import Redis
from redis.exceptions import NoPermissionError, ResponseError

PROBE = "edged:probe"
"""A key that is never written."""

_NEEDED: dict[str, tuple[object, ...]] = {
    "+ping": ("PING",),
    "+info": ("INFO", "server"),
    "+scan": ("SCAN", 0, "MATCH", PROBE, "COUNT", 1),
    "+mget": ("MGET", PROBE),
    "+getrange": ("GETRANGE", PROBE, 0, 0),
    "+exists": ("EXISTS", PROBE),
    "+set": ("SET", PROBE, "", "XX"),
    "+expire": ("EXPIRE", PROBE, 1),
    "+unlink": ("UNLINK", PROBE),
}
_NEEDED_IN_A_CLUSTER: dict[str, tuple[object, ...]] = {
    "+cluster|slots": ("CLUSTER", "SLOTS"),
    "+command": ("COMMAND COUNT",),
    "+asking": ("ASKING",),
}


async def check(server: Redis, *, clustered: bool) -> None:
    """Raises NoPermissionError with what is missing, in the words of `ACL SETUSER`."""
    needed = _NEEDED | (_NEEDED_IN_A_CLUSTER if clustered else {})
    pipeline = server.pipeline(transaction=False)
    for command in needed.values():
        pipeline.execute_command(*command)
    missing: dict[str, None] = {}
    for rule, reply in zip(needed, await pipeline.execute(raise_on_error=False), strict=True):
        if isinstance(reply, NoPermissionError):
            missing[rule if "to run" in str(reply) else "~edged:*"] = None
        elif isinstance(reply, ResponseError) and "unknown command" in str(reply):
            missing[rule] = None
    if missing:
        raise NoPermissionError(f"the user has no permissions for: {' '.join(missing)}")
