"""Hatchling's build hook: puts the extensions into a wheel, or into the checkout of an editable install."""

import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_EXTENSIONS = "edged_compiled/extensions"


class CompileHook(BuildHookInterface):  # type: ignore[type-arg]
    _staging: Path | None = None

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        # Hatchling loads this file by its path, so its own package cannot be imported before now.
        sys.path.insert(0, self.root)
        from compiler import toolchain
        from compiler.build import build, write_manifest
        from edged_compiled import turned_off

        root = Path(self.root)
        skipped = "EDGED_UNCOMPILED was set" if turned_off() else toolchain.missing()
        if skipped:
            self.app.display_warning(f"edged will run uncompiled, and more slowly: {skipped}.")
        if version == "editable":
            if not skipped:
                build(root, root / _EXTENSIONS)
            return
        self._staging = Path(tempfile.mkdtemp())
        build_data["force_include"][str(self._staging)] = _EXTENSIONS
        if skipped:
            write_manifest(self._staging, {}, skipped)
        else:
            build(root, self._staging)
            build_data.update(pure_python=False, infer_tag=True)

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        if self._staging:
            shutil.rmtree(self._staging)
