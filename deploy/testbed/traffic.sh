#!/bin/sh
# Plays one workload in real time, and ends. The arguments are those of `edged workload`.
set -eu
edged workload "$@" --output /tmp/trace.csv
[ -n "${CHECK_ONLY:-}" ] || exec edged load /tmp/trace.csv --no-origin --proxy "$TARGETS" --speed 1 --json
