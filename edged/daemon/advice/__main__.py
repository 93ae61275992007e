"""Makes one report for the node on the other end of its socket."""

import os
import socket
import sys

from edged.channel import encode, read_blocking
from edged.daemon.advice.report import Report
from edged.http.observations import unpack

if __name__ == "__main__":
    os.nice(5)
    with socket.socket(fileno=int(sys.argv[1])) as end, end.makefile("rb") as incoming:
        packed, since, settings, what_if = read_blocking(incoming)
        observations = [seen for seen in map(unpack, packed) if seen.at >= since]
        end.sendall(encode(Report(observations, settings, what_if).as_json()))
