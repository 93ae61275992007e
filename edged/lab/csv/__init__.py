"""Text files and tables as people save them: any encoding, delimiter, number or date spelling."""

from edged.lab.csv.table import Table, read_table

__all__ = ["Table", "read_table"]
