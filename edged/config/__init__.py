"""Settings: flags, over EDGED_* variables, over a TOML file. Validated once."""

from edged.config.loading import load
from edged.config.settings import Route, Settings
from edged.config.values import Address, Server

__all__ = ["Address", "Route", "Server", "Settings", "load"]
