"""What a module needs in order to be compiled well, and which build is running."""

from edged_compiled import (
    COMPILED,
    WHY_UNCOMPILED,
    Byte,
    Flag,
    Int,
    Int32,
    Pointer,
    Short,
    untrack,
    untracked,
)

__all__ = ["BUILD", "COMPILED", "Byte", "Flag", "Int", "Int32", "Pointer", "Short", "untrack", "untracked"]

BUILD = "compiled" if COMPILED else f"uncompiled: {WHY_UNCOMPILED}"
