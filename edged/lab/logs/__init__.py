"""Access logs and trace files, read into a Trace. docs/logs.md says what is read and what counts."""

from edged.lab.logs.reader import Log, read_logs

__all__ = ["Log", "read_logs"]
