// The test site on node's http module, which sends in chunks whatever is not written at once.
const crypto = require("node:crypto");
const fs = require("node:fs");
const http = require("node:http");

http.createServer(async (request, response) => {
  const digest = crypto.createHash("sha256");
  for await (const piece of request) digest.update(piece);
  const path = request.url.split("?")[0];
  switch (path) {
    case "/app/page":
      return response.writeHead(200, { "Cache-Control": "max-age=600", ETag: '"one"' }).end("x".repeat(12345));
    case "/app/whoami":
      return response.writeHead(200, { "Cache-Control": "private" }).end(`cookie: ${request.headers.cookie ?? ""}`);
    case "/app/login":
      return response.writeHead(303, { Location: "/app/whoami", "Set-Cookie": ["session=abc", "theme=dark"] }).end();
    case "/app/digest":
      return response.end(digest.digest("hex"));
    case "/app/stream":
      response.writeHead(200, { "Content-Type": "text/event-stream" });
      for (let number = 0; number < 20; number++) {
        await new Promise((written) => response.write(`line ${number}\n`, written));
      }
      return response.end();
    case "/app/empty":
      return response.writeHead(204).end();
    case "/app/error":
      return response.writeHead(500).end("asked to fail");
    case "/dir":
      return response.writeHead(301, { Location: `http://${request.headers.host}/dir/` }).end();
    case "/page.html":
    case "/large.bin":
      response.writeHead(200, { "Last-Modified": fs.statSync(`public${path}`).mtime.toUTCString() });
      return fs.createReadStream(`public${path}`).pipe(response);
    default:
      return response.writeHead(404).end("no such page");
  }
}).listen(Number(process.argv[2]), "127.0.0.1");
