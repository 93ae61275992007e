"""What a module needs in order to be compiled well, and which build is running."""

from edged_compiled import COMPILED, WHY_UNCOMPILED, Int, Pointer

__all__ = ["BUILD", "COMPILED", "Int", "Pointer"]

BUILD = "compiled" if COMPILED else f"uncompiled: {WHY_UNCOMPILED}"
