"""Hybrid proactive and reactive caching (Qi, Han and Yang, IEEE Access, 2019)."""
