// Asking the node.

/** The node answered, and said no. */
export class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

async function ask(path, seconds, options = {}) {
  // fetch refuses an address that holds a login. The browser sends the token by itself.
  const url = Object.assign(new URL(path, location.href), { username: "", password: "" });
  const response = await fetch(url, { ...options, signal: AbortSignal.timeout(1000 * seconds) });
  if (response.ok) return response.json();
  const told = await response.json().catch(() => ({}));
  throw new Refusal(response.status, told.error ?? `status ${response.status}`);
}

export const feed = (span) => ask(`page/feed?span=${span}`, 5);

export const explain = (url) => ask(`api/explain?${new URLSearchParams({ url })}`, 10);

export const advice = (recent) => ask(`api/advice${recent ? "?recent" : ""}`, 90);

export const purge = (url, soft) =>
  ask("api/purge", 60, {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify({ url, soft }),
  });
