"""Builds the extensions in parallel. Each result is kept under the hash of its inputs, and not made twice."""

import fcntl
import fnmatch
import hashlib
import json
import os
import shutil
import subprocess
import sys
import time
import tomllib
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from graphlib import TopologicalSorter
from importlib.metadata import version
from importlib.util import source_hash
from pathlib import Path

from compiler import BuildError, toolchain
from compiler.declarations import Declarations
from compiler.program import Program
from compiler.translation import translate
from edged_compiled import MANIFEST, extension_path, source_path

_TO_C = Path(__file__).with_name("to_c.py")
_RESULTS_KEPT = 4


def listed_modules(root: Path) -> list[str]:
    return list(tomllib.loads((root / "pyproject.toml").read_text("utf-8"))["tool"]["compiler"]["modules"])


def build(root: Path, target: Path, sanitize: Collection[str] = ()) -> None:
    """Leaves in `target` an extension for each listed module, and their manifest."""
    program = Program(root, listed_modules(root))
    sanitized = {name for pattern in sanitize for name in fnmatch.filter(program.listed, pattern)}
    if sanitize and not sanitized:
        raise BuildError(f"no module listed in pyproject.toml matches {' or '.join(sanitize)}")
    work = Path(os.environ.get("EDGED_BUILD_DIR") or root / "build").absolute()
    work.mkdir(parents=True, exist_ok=True)
    with (work / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        builder = _Builder(program, work, sanitized)
        longest_first = sorted(program.listed, key=lambda name: -len(program.listed[name].source))
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            jobs = {name: pool.submit(builder.extension, name) for name in longest_first}
        if errors := [str(error) for job in jobs.values() if (error := job.exception())]:
            raise BuildError("\n".join(errors))
        target.mkdir(parents=True, exist_ok=True)
        files = {extension_path(target, name): job.result() for name, job in jobs.items()}
        for path, result in files.items():
            # A running process keeps the file that it has mapped.
            Path(shutil.copy(result, target / "partial")).replace(path)
        for path in set(target.glob("*.so")) - files.keys():
            path.unlink()
        write_manifest(target, {name: source_hash(m.source).hex() for name, m in program.listed.items()})


def write_manifest(target: Path, sources: dict[str, str], skipped: str | None = None) -> None:
    target.mkdir(parents=True, exist_ok=True)
    (target / "partial").write_text(json.dumps({"skipped": skipped, "sources": sources}, indent=1))
    (target / "partial").replace(target / MANIFEST)


class _Builder:
    def __init__(self, program: Program, work: Path, sanitized: Collection[str]) -> None:
        declarations = Declarations(program)
        self._translations = {name: translate(declarations, m) for name, m in program.listed.items()}
        self._sanitized = sanitized
        self._cache, self._sources = work / "cache", work / "cython"
        self._cython = [
            version("Cython"),
            _TO_C.read_text("utf-8"),
            _TO_C.with_name("shortcuts.h").read_text("utf-8"),
        ]
        self._cc = toolchain.command()
        shutil.rmtree(self._sources, ignore_errors=True)
        for name, translation in self._translations.items():
            path = source_path(self._sources, name)
            path.parent.mkdir(parents=True, exist_ok=True)
            for package in path.relative_to(self._sources).parents[:-1]:
                (self._sources / package / "__init__.py").touch()
            path.with_suffix(".pyx").write_text(translation.pyx, "utf-8")
            path.with_suffix(".pxd").write_text(translation.pxd, "utf-8")

    def extension(self, name: str) -> Path:
        translation = self._translations[name]
        read = self._declarations_read_by(name)
        classes = {each: self._translations[each].classes for each in read}
        job = json.dumps({"module": name, "classes": classes, "imported": sorted(translation.imported)})
        inputs = [*self._cython, job, translation.pyx, *(self._translations[each].pxd for each in read)]
        c = self._made(name, ".c", inputs, lambda out: [sys.executable, "-P", str(_TO_C), out, job])
        cc = self._cc + (toolchain.SANITIZE if name in self._sanitized else [])
        inputs = [sys.version, *cc, c.read_text("utf-8")]
        return self._made(name, ".so", inputs, lambda out: [*cc, str(c), "-o", out, "-lm"])

    def _declarations_read_by(self, name: str) -> list[str]:
        """The modules whose .pxd Cython reads for this one, those with base classes first."""
        reached, waiting = set(), {name, *self._translations[name].pyx_needs}
        while waiting:
            reached |= waiting
            waiting = {other for each in waiting for other in self._translations[each].pxd_needs} - reached
        bases = {each: sorted(self._translations[each].inherits_from) for each in sorted(reached)}
        return list(TopologicalSorter(bases).static_order())

    def _made(self, name: str, suffix: str, inputs: list[str], command: Callable[[str], list[str]]) -> Path:
        home = self._cache / name
        home.mkdir(parents=True, exist_ok=True)
        result = home / (hashlib.sha256("\0".join(inputs).encode()).hexdigest()[:20] + suffix)
        if not result.exists():
            partial, started = home / f"partial{suffix}", time.monotonic()
            partial.unlink(missing_ok=True)
            done = subprocess.run(command(str(partial)), cwd=self._sources, capture_output=True, text=True)
            if done.returncode:
                raise BuildError(f"{name} does not compile:\n{done.stdout}{done.stderr}")
            partial.replace(result)
            print(f"{done.stderr}{name}{suffix}: {time.monotonic() - started:.1f} s", file=sys.stderr)
        result.touch()
        for old in sorted(home.glob(f"*{suffix}"), key=os.path.getmtime)[:-_RESULTS_KEPT]:
            old.unlink()
        return result
