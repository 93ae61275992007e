"""Client connections: parsing, writing, back-pressure, timeouts and TLS."""
