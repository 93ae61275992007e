"""The C compiler that goes with this Python."""

import os
import shlex
import subprocess
import sysconfig
import tempfile
from pathlib import Path

SANITIZE = ["-fsanitize=address", "-fno-omit-frame-pointer", "-O1", "-g"]
# Without contraction, floating point gives the same bits as Python's on every processor.
_FLAGS = ["-O3", "-DNDEBUG", "-fPIC", "-fwrapv", "-ffp-contract=off", "-fno-math-errno", "-fno-plt", "-pipe"]


def _compiler() -> list[str]:
    return shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")


def command() -> list[str]:
    """Compiles and links one file. `CC`, `CFLAGS` and `LDFLAGS` have their usual meanings."""
    apple = sysconfig.get_platform().startswith("macosx")
    shared = ["-bundle", "-undefined", "dynamic_lookup"] if apple else ["-shared"]
    headers = sorted({f"-I{sysconfig.get_path(name)}" for name in ("include", "platinclude")})
    chosen = shlex.split(f"{os.environ.get('CFLAGS', '')} {os.environ.get('LDFLAGS', '')}")
    return [*_compiler(), *_FLAGS, *shared, *headers, *chosen]


def missing() -> str | None:
    """What this machine lacks for building any extension at all. A bad flag is not such a lack."""
    with tempfile.TemporaryDirectory() as directory:
        probe = Path(directory, "probe.c")
        probe.write_text("#include <stdlib.h>\nint main(void) { return 0; }\n")
        try:
            subprocess.run([*_compiler(), probe.name], cwd=directory, capture_output=True, check=True)
        except (OSError, subprocess.CalledProcessError):
            return "there was no working C compiler"
    if not Path(sysconfig.get_path("include"), "Python.h").is_file():
        return "Python's C headers were missing"
    return None


def sanitizer_environment() -> dict[str, str]:
    """Lets an ordinary Python load sanitized extensions, and shows the sanitizer every allocation."""
    library = subprocess.check_output([*_compiler(), "-print-file-name=libasan.so"], text=True).strip()
    return {"LD_PRELOAD": library, "PYTHONMALLOC": "malloc", "ASAN_OPTIONS": "detect_leaks=0"}
