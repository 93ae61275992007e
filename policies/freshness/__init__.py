"""Caching of content that changes, after Abolhassani, Tadrous and Eryilmaz (2023)."""
