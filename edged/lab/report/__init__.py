"""Results as text, JSON and self-contained HTML pages."""
