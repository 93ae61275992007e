"""Makes `import` prefer the extensions that `python -m compiler` built. `edged` and `policies` import it.

Extensions share C structures, so a process uses all of them or none. It uses none if any one's source has
changed since the build, which is why a stale extension cannot hide an edit.
"""

import ctypes
import json
import os
import sys
from array import array
from collections.abc import Sequence
from importlib.machinery import EXTENSION_SUFFIXES, ModuleSpec, PathFinder
from importlib.util import source_hash, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

Int: TypeAlias = int
"""Compiled, a `Py_ssize_t`: arithmetic wraps at 64 bits."""
Unsigned: TypeAlias = int
Int32: TypeAlias = int
Short: TypeAlias = int
Byte: TypeAlias = int
Flag: TypeAlias = bool
"""Compiled, attributes of 64 bits with no sign, 32 with one, 16 and 8 with none, and a bool in a byte."""
Pointer: TypeAlias = bytes
"""Compiled, a `const unsigned char*`: no length, no bounds check, and valid only while its bytes live."""
Doubles: TypeAlias = "array[float]"
Ints: TypeAlias = "array[int]"
Int32s: TypeAlias = "array[int]"
"""Arrays of `d`, `q` and `i`. Compiled, a local one with a value is as `Pointer`, and must not be resized."""
RowDoubles: TypeAlias = "memoryview[float]"
RowSingles: TypeAlias = "memoryview[float]"
RowInts: TypeAlias = "memoryview[int]"
RowInt32s: TypeAlias = "memoryview[int]"
"""As `Doubles`, for a memoryview cast to `d`, `f`, `q` and `i`."""

_Class = TypeVar("_Class", bound=type)

MANIFEST = "manifest.json"
IN_PLACE = Path(__file__).with_name("extensions")


def untracked(kind: _Class) -> _Class:
    """Compiled, the garbage collector does not see instances of this class, so they must form no cycle."""
    return kind


_untrack = ctypes.PYFUNCTYPE(None, ctypes.py_object)(("PyObject_GC_UnTrack", ctypes.pythonapi))


def untrack(values: list[Any]) -> None:
    """Hides a list from the garbage collector, whose full pass would otherwise visit each of its values."""
    _untrack(values)


class _Finder:
    def __init__(self, files: dict[str, Path]) -> None:
        self._files = files

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return spec_from_file_location(name, self._files[name]) if name in self._files else None


def source_path(root: Path, module: str) -> Path:
    return root / f"{module.replace('.', '/')}.py"


def extension_path(directory: Path, module: str) -> Path:
    return directory / f"{module}{EXTENSION_SUFFIXES[0]}"


def turned_off() -> bool:
    return os.environ.get("EDGED_UNCOMPILED", "") not in ("", "0")


def install(root: Path, directory: Path) -> str | None:
    """Uses the extensions in `directory` for the sources under `root`, or returns why it cannot."""
    if turned_off():
        return "EDGED_UNCOMPILED is set"
    try:
        manifest = json.loads((directory / MANIFEST).read_bytes())
    except (OSError, ValueError):
        return "no extensions have been built"
    if manifest["skipped"]:
        return f"{manifest['skipped']} when it was installed"
    files = {}
    for module, digest in manifest["sources"].items():
        source, files[module] = source_path(root, module), extension_path(directory, module)
        if not files[module].is_file():
            return f"{module} has no extension for this Python"
        if not source.is_file() or source_hash(source.read_bytes()).hex() != digest:
            return f"{module} has changed since the build"
    sys.meta_path.insert(sys.meta_path.index(PathFinder), _Finder(files))
    return None


WHY_UNCOMPILED = install(Path(__file__).parents[1], Path(os.environ.get("EDGED_EXTENSIONS") or IN_PLACE))
COMPILED = WHY_UNCOMPILED is None
BUILD = "compiled" if COMPILED else f"uncompiled: {WHY_UNCOMPILED}"
