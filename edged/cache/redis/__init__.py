"""Redis, the store of record: connections, key names, reads and writes."""
