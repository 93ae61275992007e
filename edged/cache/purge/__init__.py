"""Carrying out purges, and making them outlast a restart."""
