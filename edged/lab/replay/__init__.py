"""Runs the daemon's policies on recorded or generated traffic, in virtual time."""
