"""`python -m compiler` builds the extensions of the checkout in the current directory, in place."""

import argparse
import os
import subprocess
import sys
from pathlib import Path

from compiler import BuildError, toolchain
from compiler.build import build
from edged_compiled import turned_off


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m compiler", description=__doc__)
    parser.add_argument(
        "--sanitize",
        action="append",
        default=[],
        metavar="PATTERN",
        help="run the command on a separate build, in which the matching modules have AddressSanitizer",
    )
    parser.add_argument("command", nargs="*", help="goes after --")
    given, root = parser.parse_args(), Path.cwd()
    if bool(given.sanitize) != bool(given.command):
        parser.error("--sanitize and a command go together")
    if reason := "EDGED_UNCOMPILED is set" if turned_off() else toolchain.missing():
        print(f"Not compiling: {reason}.", file=sys.stderr)
        return 1 if given.sanitize else 0
    target = root / ("build/sanitized" if given.sanitize else "edged_compiled/extensions")
    try:
        build(root, target, given.sanitize)
    except (BuildError, SyntaxError) as error:
        print(error, file=sys.stderr)
        return 1
    if not given.command:
        return 0
    environment = {**os.environ, **toolchain.sanitizer_environment(), "EDGED_EXTENSIONS": str(target)}
    return subprocess.run(given.command, env=environment).returncode


sys.exit(main())
