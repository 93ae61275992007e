"""The test site on Python's http.server, which answers in HTTP/1.0 and knows no chunks."""

import hashlib
import sys
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer


class Handler(SimpleHTTPRequestHandler):
    def answer(self, status, body, *headers):
        """The body ends with the connection."""
        self.send_response(status)
        for header in headers:
            self.send_header(*header.split(": "))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body.encode())

    def route(self, otherwise):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        match self.path.partition("?")[0]:
            case "/app/page":
                self.answer(200, "x" * 12345, "Cache-Control: max-age=600", 'ETag: "one"')
            case "/app/whoami":
                self.answer(200, f"cookie: {self.headers.get('Cookie', '')}", "Cache-Control: private")
            case "/app/login":
                cookies = "Set-Cookie: session=abc", "Set-Cookie: theme=dark"
                self.answer(303, "", "Location: /app/whoami", *cookies)
            case "/app/digest":
                self.answer(200, hashlib.sha256(body).hexdigest())
            case "/app/stream":
                self.answer(200, "", "Content-Type: text/event-stream")
                for number in range(20):
                    self.wfile.write(b"line %d\n" % number)
            case "/app/empty":
                self.answer(204, "")
            case "/app/error":
                self.send_error(500)
            case _:
                otherwise()

    def do_GET(self):
        self.route(super().do_GET)

    def do_HEAD(self):
        self.route(super().do_HEAD)

    def do_POST(self):
        self.route(partial(self.send_error, 405))

    do_PUT = do_POST


if __name__ == "__main__":
    ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), partial(Handler, directory="public")).serve_forever()
