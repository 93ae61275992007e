"""Puts the parts together, and runs them from start to drain."""
