"""The image's health check: exits 0 if the admin port, found through EDGED_ADMIN, says that it is ready."""

import os
import sys
from http.client import HTTPConnection, HTTPException

_LOOPBACK = {"": "127.0.0.1", "0.0.0.0": "127.0.0.1", "[::]": "[::1]"}

host, _, port = (os.environ.get("EDGED_ADMIN") or "9180").strip().rpartition(":")
address = f"{_LOOPBACK.get(host, host)}:{port}"
try:
    connection = HTTPConnection(address, timeout=4)
    connection.request("GET", "/readyz")
    response = connection.getresponse()
except (OSError, HTTPException) as error:
    sys.exit(f"no answer from the admin port at {address}: {error}")
print(response.read().decode(), end="")
sys.exit(response.status != 200)
