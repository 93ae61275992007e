"""The image's health check: exits 0 if the admin port, found through EDGED_ADMIN, says that it is ready."""

import os
import ssl
import sys
from http.client import HTTPConnection, HTTPException, HTTPSConnection

_LOOPBACK = {"": "127.0.0.1", "0.0.0.0": "127.0.0.1", "[::]": "[::1]"}

host, _, port = (os.environ.get("EDGED_ADMIN") or "9180").strip().rpartition(":")
address = f"{_LOOPBACK.get(host, host)}:{port}"
try:
    connection = HTTPConnection(address, timeout=4)
    if os.environ.get("EDGED_ADMIN_TLS", "").lower() in ("1", "true"):
        # The certificate is for the node's public name, and nothing secret is sent.
        unchecked = ssl.create_default_context()
        unchecked.check_hostname, unchecked.verify_mode = False, ssl.CERT_NONE
        connection = HTTPSConnection(address, timeout=4, context=unchecked)
    connection.request("GET", "/readyz")
    response = connection.getresponse()
except (OSError, HTTPException) as error:
    sys.exit(f"no answer from the admin port at {address}: {error}")
print(response.read().decode(), end="")
sys.exit(response.status != 200)
