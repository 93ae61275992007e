"""HTTP/2 to clients (RFC 9113). nghttp2, through `ngh2`, does the framing, HPACK and flow control."""
