"""The disk tier: an optional home for large bodies."""
