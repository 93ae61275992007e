"""Sockets: listeners, TLS, HTTP/1.1, and the connections to origins."""
