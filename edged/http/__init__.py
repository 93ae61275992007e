"""Messages, routes and the rules of RFC 9110 and 9111. No I/O, and the time is passed in."""
