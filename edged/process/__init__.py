"""What every serving process has, whether it owns the cache or is a worker."""
