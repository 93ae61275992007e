"""Text files and tables as people save them: any encoding, delimiter, number or date spelling."""

from edged.tables.table import Table, read_table

__all__ = ["Table", "read_table"]
