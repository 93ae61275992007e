import pytest

from edged.lab.logs import read_logs


@pytest.fixture
def read(tmp_path):
    """Reads each text or bytes as a file of its own."""

    def read(*contents, **options):
        paths = [tmp_path / f"access{number}.log" for number in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_logs([str(path) for path in paths], **options)

    return read


@pytest.fixture
def rows():
    """A log's requests as (time, name, size, client)."""

    def rows(log):
        trace = log.trace
        return [
            (round(time, 3), trace.names[key], trace.sizes[key], client)
            for time, key, client in zip(trace.times, trace.keys, trace.clients, strict=True)
        ]

    return rows
