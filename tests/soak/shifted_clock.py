"""`python shifted_clock.py FILE ARGUMENTS...` runs edged with `time.time` ahead by the seconds in FILE."""

import runpy
import sys
import time
from pathlib import Path

if __name__ == "__main__":
    shift, true_time = Path(sys.argv.pop(1)), time.time
    time.time = lambda: true_time() + float(shift.read_text())
    runpy.run_module("edged", run_name="__main__")
