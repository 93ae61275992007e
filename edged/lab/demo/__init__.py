"""A mesh of real daemons on loopback, with an origin and traffic for it."""
