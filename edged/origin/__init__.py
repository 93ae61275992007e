"""The client side: connections to origin servers, their pools and their health.

It is written on httptools, because a proxy must pass targets, field bytes and 1xx responses exactly as they
came, and general-purpose clients normalise all three.
"""
