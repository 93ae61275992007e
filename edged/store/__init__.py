"""Where content lives: Redis as the store of record, a hot tier in the process, and the data directory."""

from edged import frames as frames
