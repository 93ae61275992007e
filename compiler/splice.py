"""Edits to a source file that leave every line at its number."""

import ast
import itertools
import re

Located = ast.stmt | ast.expr | ast.arg


class Splicer:
    """Positions count bytes, as those of `ast` do."""

    def __init__(self, source: bytes) -> None:
        self._source = source
        self._lines = [0, *itertools.accumulate(map(len, source.splitlines(keepends=True)))]
        self._edits: list[tuple[int, int, str]] = []

    def start(self, node: Located) -> int:
        return self._lines[node.lineno - 1] + node.col_offset

    def end(self, node: Located) -> int:
        assert node.end_lineno is not None and node.end_col_offset is not None
        return self._lines[node.end_lineno - 1] + node.end_col_offset

    def after(self, pattern: bytes, position: int) -> int:
        """Where the next match ends."""
        found = re.compile(pattern).search(self._source, position)
        assert found is not None
        return found.end()

    def before(self, text: bytes, position: int) -> int:
        return self._source.rindex(text, 0, position)

    def put(self, start: int, end: int, text: str) -> None:
        self._edits.append((start, end, text + " \\\n" * self._source.count(b"\n", start, end)))

    def insert(self, position: int, text: str) -> None:
        self.put(position, position, text)

    def replace(self, node: Located, text: str) -> None:
        self.put(self.start(node), self.end(node), text)

    def put_above(self, node: Located, text: str) -> bool:
        """Takes the line above a statement, if that is blank or a comment."""
        start, end = self._lines[max(node.lineno - 2, 0)], self._lines[node.lineno - 1] - 1
        free = node.lineno > 1 and self._source[start:end].strip()[:1] in (b"", b"#")
        if free:
            self.put(start, end, text)
        return free

    def result(self) -> str:
        parts, position = [], 0
        for start, end, text in sorted(self._edits, key=lambda edit: edit[:2]):
            assert start >= position, "edits overlap"
            parts += [self._source[position:start].decode(), text]
            position = end
        return "".join(parts) + self._source[position:].decode()
