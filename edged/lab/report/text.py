"""Plain text for a terminal or a pipe."""

from collections.abc import Sequence

WIDTH = 100


def columns(rows: Sequence[Sequence[str]], labels: int = 1) -> list[str]:
    """Rows of cells as aligned lines. The first `labels` columns are text, and the others numbers."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.ljust(width) if n < labels else cell.rjust(width)
            for n, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]
