"""Edge caching with overhearing (Quan, Eryilmaz and Shroff, 2024)."""
