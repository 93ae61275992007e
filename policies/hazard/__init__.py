"""Eviction and admission by a learned hazard curve."""
