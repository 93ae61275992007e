"""Valid responses, and named ways to make them untidy."""

import random
from dataclasses import dataclass, field

FRAMINGS = ("length", "chunked", "close")
ODD_BYTES = [bytes([byte]) for byte in (*range(1, 9), 11, 12, *range(14, 32), 127)]


@dataclass
class Message:
    """A response in parts. `status` and `body` are what it means, however it is written."""

    framing: str
    body: bytes
    status: int = 200
    before: bytes = b""
    version: bytes = b"HTTP/1.1"
    status_line: bytes = b"%(version)s %(status)d OK"
    headers: list = field(default_factory=list)
    framing_headers: list = field(default_factory=list)
    line_ends: tuple = (b"\r\n",)
    chunk_line: bytes = b"%x"
    chunk_line_end: bytes = b"\r\n"
    chunk_end: bytes = b"\r\n"
    last_chunk: bytes = b"0"
    trailers: bytes = b"\r\n"
    after: bytes = b""

    @classmethod
    def valid(cls, framing, rng):
        body = b"<%s>" % rng.randbytes(rng.choice([5, 300, 9000])).hex().encode()
        stated = {"length": [b"Content-Length: %d" % len(body)], "chunked": [b"Transfer-Encoding: chunked"]}
        headers = [b"Content-Type: text/plain", b"Cache-Control: max-age=600", b"X-Mark: kept"]
        return cls(framing, body, headers=headers, framing_headers=stated.get(framing, []))

    def written(self, rng):
        status_line = self.status_line % {b"version": self.version, b"status": self.status}
        headers = list(self.headers)
        place = rng.randint(0, len(headers))
        headers[place:place] = self.framing_headers
        head = b"".join(line + rng.choice(self.line_ends) for line in [status_line, *headers, b""])
        return self.before + head + self._written_body(rng) + self.after

    def _written_body(self, rng):
        if self.framing != "chunked" or not self.body:
            return self.body
        chunks = b"".join(
            self.chunk_line % len(piece) + self.chunk_line_end + piece + self.chunk_end
            for piece in cut(self.body, rng.randint(0, 3), rng)
        )
        return chunks + self.last_chunk + self.chunk_line_end + self.trailers


def cut(data, times, rng):
    places = sorted(rng.sample(range(1, len(data)), times))
    return [data[start:end] for start, end in zip([0, *places], [*places, len(data)], strict=True)]


def sets(**parts):
    return lambda message, rng: vars(message).update(parts)


def adds(*lines):
    """A line may be a function of the random generator."""
    return lambda message, rng: message.headers.extend(
        line(rng) if callable(line) else line for line in lines
    )


def frames(*lines):
    """Replaces the framing headers. LENGTH stands for the true length, SHORT and LONG for wrong ones."""

    def mutate(message, rng):
        length = len(message.body)
        message.framing_headers = [
            line.replace(b"LENGTH", b"%d" % length)
            .replace(b"SHORT", b"%d" % (length - 3))
            .replace(b"LONG", b"%d" % (length + 3))
            for line in lines
        ]

    return mutate


LENGTH, CHUNKED = b"Content-Length: LENGTH", b"Transfer-Encoding: chunked"

OF_THE_STATUS_LINE = {
    "no reason": sets(status_line=b"%(version)s %(status)d"),
    "empty reason": sets(status_line=b"%(version)s %(status)d "),
    "long reason": sets(status_line=b"%(version)s %(status)d " + b"fine " * 300),
    "reason in Latin-1": sets(status_line=b"%(version)s %(status)d Tr\xe8s bien"),
    "control byte in the reason": sets(status_line=b"%(version)s %(status)d O\x01K"),
    "spaces in the status line": sets(status_line=b"%(version)s   %(status)d   OK  "),
    "tabs in the status line": sets(status_line=b"%(version)s\t%(status)d\tOK"),
    "reason joined to the status": sets(status_line=b"%(version)s %(status)dOK"),
    "status with a subcode": sets(status_line=b"%(version)s %(status)d.1 OK"),
    "HTTP/1.0": sets(version=b"HTTP/1.0"),
    "HTTP/1.2": sets(version=b"HTTP/1.2"),
    "HTTP/2.0": sets(version=b"HTTP/2.0"),
    "version in lower case": sets(version=b"http/1.1"),
    "status 299": sets(status=299),
    "status 404": sets(status=404),
    "status 999": sets(status=999),
    "empty line first": sets(before=b"\r\n"),
    "space first": sets(before=b" "),
    "100 first": sets(before=b"HTTP/1.1 100 Continue\r\n\r\n"),
    "100 twice, with bare LF": sets(before=b"HTTP/1.1 100 Continue\n\n" * 2),
    "100 with a length": sets(before=b"HTTP/1.1 100 Continue\r\nContent-Length: 0\r\n\r\n"),
    "102 first": sets(before=b"HTTP/1.1 102 Processing\r\n\r\n"),
    "103 first": sets(before=b"HTTP/1.1 103 Early Hints\r\nLink: </a.css>; rel=preload\r\n\r\n"),
}
OF_HEADERS = {
    "bare LF": sets(line_ends=(b"\n",)),
    "mixed line ends": sets(line_ends=(b"\n", b"\r\n")),
    "CR CR LF after a header": adds(b"X-Odd: a\r"),
    "bare CR in a value": adds(b"X-Odd: a\rb"),
    "NUL in a value": adds(b"X-Odd: a\0b"),
    "control byte in a value": adds(lambda rng: b"X-Odd: a%sb" % rng.choice(ODD_BYTES)),
    "control byte ending a value": adds(lambda rng: b"X-Odd: a" + rng.choice(ODD_BYTES)),
    "control byte in a cookie": adds(b"Set-Cookie: a=\x01b"),
    "high bytes in a value": adds(lambda rng: b"X-Odd: " + bytes(rng.sample(range(128, 256), 8))),
    "empty value": adds(b"X-Odd:"),
    "no space after the colon": adds(b"X-Odd:a"),
    "spaces round a value": adds(b"X-Odd: \t a \t "),
    "space before the colon": adds(b"X-Odd : a"),
    "space in a name": adds(b"X Odd: a"),
    "separator in a name": adds(lambda rng: b"X%cOdd: a" % rng.choice(b'"(),/;<=>?@[\\]{}')),
    "high byte in a name": adds(b"X-\xd6dd: a"),
    "control byte in a name": adds(b"X-\x01dd: a"),
    "empty name": adds(b": a"),
    "no colon": adds(b"X-Odd"),
    "second status line": adds(b"HTTP/1.1 200 OK"),
    "folded with a space": adds(b"X-Odd: a\r\n b"),
    "folded with a tab": adds(b"X-Odd:\r\n\ta\r\n\tb"),
    "folded onto nothing": adds(b"X-Odd: a\r\n "),
    "repeated headers": adds(b"Content-Type: text/plain", b"X-Odd: a", b"X-Odd: a"),
    "unreadable dates": adds(b"Date: soon", b"Expires: -1", b"Last-Modified: 0", b"Age: old"),
    "Connection: close": adds(b"Connection: close"),
    "Connection with empty members": adds(b"Connection: , keep-alive,, X-Odd", b"X-Odd: a"),
    "offer to upgrade": adds(b"Upgrade: h2,h2c", b"Connection: Upgrade"),
    "one header of 100 kB": adds(b"X-Odd: " + b"a" * 100_000),
    "2,000 headers of 240 kB": adds(*(b"X-%04d: %s" % (number, b"a" * 110) for number in range(2000))),
}
OF_A_LENGTH = {
    "length twice": frames(LENGTH, LENGTH),
    "length as a list": frames(b"Content-Length: LENGTH, LENGTH"),
    "length with zeros": frames(b"Content-Length: 000LENGTH"),
    "length with a plus": frames(b"Content-Length: +LENGTH"),
    "length among spaces": frames(b"content-length: \t LENGTH \t"),
    "length with a space before the colon": frames(b"Content-Length : LENGTH"),
    "length folded": frames(b"Content-Length:\r\n LENGTH"),
    "length and a semicolon": frames(b"Content-Length: LENGTH;"),
    "length, then a shorter": frames(LENGTH, b"Content-Length: SHORT"),
    "length after a longer": frames(b"Content-Length: LONG", LENGTH),
    "length and identity": frames(LENGTH, b"Transfer-Encoding: identity"),
    "length named in Connection": frames(LENGTH, b"Connection: Content-Length"),
    "line end after the body": sets(after=b"\r\n"),
    "second response after the body": sets(after=b"HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nstray"),
}
OF_CHUNKS = {
    "chunked twice": frames(CHUNKED, CHUNKED),
    "chunked as a list": frames(b"Transfer-Encoding: chunked, chunked"),
    "chunked in capitals": frames(b"TRANSFER-ENCODING:CHUNKED"),
    "chunked among spaces": frames(b"Transfer-Encoding: \t chunked \t"),
    "chunked with a space before the colon": frames(b"Transfer-Encoding : chunked"),
    "chunked folded": frames(b"Transfer-Encoding:\r\n chunked"),
    "chunked after identity": frames(b"Transfer-Encoding: identity, chunked"),
    "chunked and a length": frames(CHUNKED, LENGTH),
    "chunked after a wrong length": frames(b"Content-Length: SHORT", CHUNKED),
    "chunked and an unreadable length": frames(CHUNKED, b"Content-Length: many"),
    "size in capitals": sets(chunk_line=b"%X"),
    "size with zeros": sets(chunk_line=b"%020x"),
    "size with 0x": sets(chunk_line=b"0x%x"),
    "space after the size": sets(chunk_line=b"%x \t"),
    "space before the size": sets(chunk_line=b" %x"),
    "extension": sets(chunk_line=b'%x;a=b;c="d;e"'),
    "extension after a space": sets(chunk_line=b"%x; a=b"),
    "empty extension": sets(chunk_line=b"%x;"),
    "odd bytes in an extension": sets(chunk_line=b'%x ;\x01\xff="'),
    "long extension": sets(chunk_line=b"%x;a=" + b"b" * 5000),
    "words after the size": sets(chunk_line=b"%x ish"),
    "bare LF after the size": sets(chunk_line_end=b"\n"),
    "bare LF after the data": sets(chunk_end=b"\n"),
    "empty line between chunks": sets(chunk_end=b"\r\n\r\n"),
    "last chunk with zeros": sets(last_chunk=b"0000"),
    "last chunk with an extension": sets(last_chunk=b"0; a=b"),
    "trailers": sets(trailers=b"X-Sum: 1\r\nX-Time: 2\r\n\r\n"),
    "untidy trailers": sets(trailers=b"no colon\nContent-Length: 1\n folded\n\n"),
    "bare LF at the end": sets(trailers=b"\n"),
    "no empty line at the end": sets(trailers=b""),
    "bytes after the last chunk": sets(after=b"stray"),
}
OF_A_CLOSE = {
    "identity": frames(b"Transfer-Encoding: identity"),
    "empty coding": frames(b"Transfer-Encoding:"),
    "unknown coding": frames(b"Transfer-Encoding: rot13"),
    "empty length": frames(b"Content-Length:"),
    "negative length": frames(b"Content-Length: -1"),
    "unreadable length": frames(b"Content-Length: many"),
    "204 with chunked": sets(status=204, body=b"", framing_headers=[CHUNKED]),
    "204 with a last chunk": sets(status=204, body=b"", framing_headers=[CHUNKED], after=b"0\r\n\r\n"),
    "204 with a length": sets(status=204, body=b"", framing_headers=[b"Content-Length: 5"]),
    "204 with a body": sets(status=204, body=b"", framing_headers=[b"Content-Length: 5"], after=b"stray"),
}
OF_FRAMING = {"length": OF_A_LENGTH, "chunked": OF_CHUNKS, "close": OF_A_CLOSE}
MUTATIONS = OF_THE_STATUS_LINE | OF_HEADERS | OF_A_LENGTH | OF_CHUNKS | OF_A_CLOSE


@dataclass
class Case:
    names: list
    message: Message
    pieces: list


def case(framing, names, rng):
    message = Message.valid(framing, rng)
    for name in names:
        MUTATIONS[name](message, rng)
    data = message.written(rng)
    # Cuts fall in the first bytes, which are the head, or in the last, or anywhere, or nowhere.
    first, rest = cut(data[:150], 4, rng), data[150:]
    last = [data[:-8], *cut(data[-8:], 3, rng)]
    return Case(names, message, rng.choice([[*first, rest], last, cut(data, 3, rng), [data]]))


def alone(name):
    """The mutation by itself, with each framing that it applies to."""
    rng = random.Random(name)
    framings = [framing for framing in FRAMINGS if name in OF_FRAMING[framing]] or FRAMINGS
    return [case(framing, [name], rng) for framing in framings]


def combined(seed, among):
    """Mutations from two or three of the groups at once."""
    rng = random.Random(seed)
    framing = rng.choice(FRAMINGS)
    groups = [OF_THE_STATUS_LINE, OF_HEADERS, OF_FRAMING[framing]]
    names = [rng.choice([name for name in group if name in among]) for group in groups]
    if rng.random() < 0.5:
        names.remove(rng.choice(names))
    return case(framing, names, rng)


def tidy(framing):
    return case(framing, [], random.Random(framing))
