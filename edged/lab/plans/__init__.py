"""Offline plans for content that changes: what `edged plan split` computes."""
