"""The tables `[[listeners]]` and `[[certificates]]`."""

import os
from pathlib import Path
from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, PlainValidator, model_validator

from edged.setting_types import Address, File

UNIX = "unix:"


def _place(value: object) -> Address | Path:
    if isinstance(value, Path):
        return value
    if not (isinstance(value, str) and value.startswith(UNIX)):
        try:
            return Address.parse(value)
        except ValueError:
            raise ValueError(f"{value!r} is not HOST:PORT, [IPV6]:PORT or unix:/PATH") from None
    path = value.removeprefix(UNIX)
    if not path.startswith("/") or "\0" in path or len(os.fsencode(path)) > 107:
        raise ValueError(f"{value!r} needs an absolute path of at most 107 bytes")
    return Path(path)


class ListenerSettings(BaseModel):
    """One place where clients connect."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    address: Annotated[Address | Path, PlainValidator(_place)]
    """A path is a Unix socket's."""
    tls: bool = False
    redirect_to_https: bool = False
    proxy_protocol: bool = False

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.tls and self.redirect_to_https:
            raise ValueError("redirect_to_https is for a listener without tls")
        return self

    def __str__(self) -> str:
        if isinstance(self.address, Path):
            return f"{UNIX}{self.address}"
        return f"{'https' if self.tls else 'http'}://{self.address}"


class CertificateSettings(BaseModel):
    """PEM files: a site's certificate followed by its issuers', and its key. They may be one file."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    cert: File
    key: File
