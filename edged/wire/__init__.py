"""HTTP/1.1 framing over a socket, shared by client and origin connections."""
