"""RFC 9110 and RFC 9111 as pure functions: no I/O, and the time is passed in."""
