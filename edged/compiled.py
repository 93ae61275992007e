"""What a module needs in order to be compiled well, and which build is running."""

from edged_compiled import COMPILED, WHY_UNCOMPILED, Int, Pointer, untracked

__all__ = ["BUILD", "COMPILED", "Int", "Pointer", "untracked"]

BUILD = "compiled" if COMPILED else f"uncompiled: {WHY_UNCOMPILED}"
