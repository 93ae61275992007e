"""More cores, and still one cache.

One process, the owner, has the policy, the index and Redis. The others accept on the same socket. They serve
hits from copies that the owner gave them, pass what needs no cache, and hand the rest to the owner over HTTP
on a Unix socket. Copies and their withdrawals travel in order on one channel, so none is ever overtaken.
"""
