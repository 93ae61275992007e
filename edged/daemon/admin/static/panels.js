// The figures and tables.

import { byId, fact, html, meter, show } from "./dom.js";
import { bytes, count, duration, estimate, freshness, number, percent, plural, words } from "./format.js";
import { overall, points, sum } from "./history.js";

// Name, colour and meaning. An outcome that is not in ALWAYS is listed once it has occurred.
const OUTCOMES = {
  hit: ["Cache", "cache", "hit: a fresh copy"],
  stale: ["Cache, stale", "cache", "stale: a copy served while it is refreshed, or while the origin fails"],
  peer: ["A peer", "peer", "peer: fetched from another node"],
  collapsed: ["A shared fetch", "peer", "collapsed: it waited for another request's fetch"],
  revalidated: ["Revalidated", "origin", "revalidated: the origin confirmed the cached copy"],
  miss: ["Origin", "origin", "miss: fetched from the origin"],
  pass: ["Origin, uncacheable", "origin", "pass: the response could not be stored"],
  error: ["Errors", "bad", "error: edged had no response to give"],
  rejected: ["Rejected", "bad", "rejected: the request was at fault"],
};
const ALWAYS = ["hit", "revalidated", "miss", "pass", "error"];
const ARRIVALS = { fetched: "fetched here", peer: "from a peer", restored: "restored at start" };
const SILENT_SECONDS = 3;
const GONE_SHOWN_SECONDS = 600;

export const figure = (text, kind = "") => html("td", { class: `figure ${kind}` }, text);

function tile(name, value, ...detail) {
  return html("div", {}, html("dt", {}, name), html("dd", { class: "value" }, value), html("dd", { class: "quiet" }, detail));
}

function ratioTile(name, { ratio, lru }) {
  if (ratio === null) return tile(name, percent(null), "no traffic");
  const lead = Math.round(1000 * (ratio - lru)) / 10;
  const against = html("b", { class: lead > 0 ? "good" : "warn" }, `${lead > 0 ? "+" : "−"}${Math.abs(lead).toFixed(1)} points`);
  return tile(name, percent(ratio), lead ? [against, " against LRU"] : "level with LRU");
}

function diskTile(disk) {
  const full = meter(Math.min(disk.occupancy_bytes / disk.usable_bytes, 1), disk.error ? "bad" : "cache");
  const detail = disk.error ? html("b", { class: "bad" }, disk.error) : `of ${bytes(disk.usable_bytes)} · ${plural(disk.objects, "file")}`;
  return tile("Disk", [bytes(disk.occupancy_bytes), full], detail);
}

export function drawTiles(feed) {
  const { history } = feed;
  const span = `last ${duration(overall(history, "requests").seconds)}`;
  const [requests, sent] = ["requests", "bytes"].map((unit) => points(history, unit).at(-1));
  const full = Math.min(feed.occupancy_bytes / feed.capacity_bytes, 1);
  show(
    byId("tiles"),
    ratioTile(`Hit ratio, ${span}`, overall(history, "requests")),
    ratioTile(`Byte hit ratio, ${span}`, overall(history, "bytes")),
    tile(`Load, last ${duration(requests.seconds)}`, `${number(requests.rate)}/s`, `${bytes(sent.rate)}/s · ${plural(feed.connections, "connection")}`),
    tile("Origin requests", count(feed.origin_requests), `${bytes(feed.origin_bytes)}, since start`),
    tile("Cache", [bytes(feed.occupancy_bytes), meter(full, "cache")], `of ${bytes(feed.capacity_bytes)} · ${plural(feed.objects - (feed.disk?.objects ?? 0), "object")}`),
    feed.disk && diskTile(feed.disk),
  );
}

export function drawSources(feed, unit) {
  const { added } = feed.history;
  const total = sum(added[unit]);
  const listed = ([outcome]) => ALWAYS.includes(outcome) || feed.requests[outcome] || (outcome === "peer" && feed.mesh);
  const rows = Object.entries(OUTCOMES).filter(listed).map(([outcome, [name, kind, meaning]]) => {
    const amount = added[unit][outcome] ?? 0;
    return html(
      "tr",
      { class: amount ? "" : "quiet" },
      html("th", { scope: "row", title: meaning }, name),
      html("td", { class: "bar" }, meter(amount / (total || 1), kind)),
      figure(percent(total ? amount / total : null)),
      figure((unit === "bytes" ? bytes : count)(amount), "quiet"),
    );
  });
  show(byId("sources"), html("tbody", {}, rows));
  show(byId("sources-unit"), unit);
  const arrivals = Object.entries(added.hits)
    .filter(([, hits]) => hits > 0)
    .sort((a, b) => b[1] - a[1])
    .map(([source, hits]) => `${percent(hits / sum(added.hits))} ${ARRIVALS[source] ?? source}`);
  show(byId("arrivals"), arrivals.length && `Hits: ${arrivals.join(", ")}.`);
}

const peersSeen = new Map();

/** The live peers, and those that left while the page was open. */
function knownPeers(live) {
  const now = performance.now() / 1000;
  for (const peer of live) peersSeen.set(peer.name, { ...peer, seenAt: now });
  for (const [name, peer] of peersSeen) if (now - peer.seenAt > GONE_SHOWN_SECONDS) peersSeen.delete(name);
  return [...peersSeen.values()]
    .map((peer) => ({ ...peer, gone: peer.seenAt < now }))
    .sort((a, b) => a.name.localeCompare(b.name, "en", { numeric: true }));
}

function peerState(peer) {
  if (peer.gone) return ["bad", "gone"];
  if (peer.silent_seconds > SILENT_SECONDS) return ["warn", `silent ${duration(peer.silent_seconds)}`];
  if (peer.avoided) return ["warn", "fetch failed"];
  return peer.purges_behind ? ["warn", `${plural(peer.purges_behind, "purge")} behind`] : ["good", "in step"];
}

export function drawLinks(feed) {
  const upOrDown = (up) => (up ? ["good", "up"] : ["bad", "down"]);
  const row = (role, name, [kind, state]) =>
    html(
      "tr",
      {},
      html("th", { scope: "row", class: "quiet" }, role),
      html("td", { class: "name" }, name),
      html("td", { class: "figure" }, html("span", { class: `dot ${kind}` }, state)),
    );
  const peers = knownPeers(feed.peers ?? []);
  const rows = [
    row("Redis", feed.processes.redis ? "embedded" : feed.redis.url, upOrDown(feed.redis.up)),
    Object.entries(feed.origins).map(([server, up]) => row("Origin", server, upOrDown(up))),
    peers.map((peer) => row("Peer", [`${peer.name} `, html("span", { class: "quiet" }, peer.address)], peerState(peer))),
  ];
  show(byId("links"), html("tbody", {}, rows));
  let note = "This node is not on a mesh.";
  if (feed.mesh) note = feed.peers.length ? `Heard ${percent(feed.mesh.reliability)} of peers' recent broadcasts.` : "No peer is heard on the mesh.";
  show(byId("mesh"), note);
}

export function drawWhatIf(feed) {
  const now = feed.what_if.find((row) => row.policy === feed.policy && row.scale === 1);
  show(byId("what-if-note"), now ? "estimated from a sample of recent requests" : "No estimates: what_if is off, or the log says why.");
  const ratio = (row, name) => {
    const lead = Math.round(1000 * (row[name] - now[name])) / 10;
    const change = lead ? `${lead > 0 ? "+" : "−"}${Math.abs(lead).toFixed(1)}` : "";
    return [figure(percent(row[name])), figure(change, lead > 0 ? "good" : "warn")];
  };
  const rows = feed.what_if.map((row) =>
    html(
      "tr",
      {},
      html("th", { scope: "row" }, row === now ? html("b", {}, `${row.policy}, as now`) : row.policy),
      figure(`${row.scale}×`, "quiet"),
      figure(bytes(row.capacity_bytes)),
      html("td", { class: "bar" }, meter(row.hit_ratio, row === now ? "cache" : "peer")),
      ratio(row, "hit_ratio"),
      ratio(row, "byte_hit_ratio"),
    ),
  );
  const heading = (name, colspan) => html("th", { scope: "colgroup", colspan, class: "figure" }, name);
  const head = html("tr", {}, html("th", { scope: "col" }, "policy"), heading("capacity", 2), heading("hit ratio, ± points", 3), heading("byte hit ratio, ± points", 2));
  show(byId("what-if"), now && [html("thead", {}, head), html("tbody", {}, rows)]);
}

export function drawTop(feed) {
  const summary = Object.entries(feed.estimates);
  show(byId("estimates"), summary.map(([name, value]) => fact(words(name), estimate(value), { title: feed.estimate_help[name] ?? "" })));

  // A row must not move away from someone who is about to choose it.
  const held = byId("top").querySelector("button:hover, button:focus");
  const objects = feed.top_objects;
  show(byId("top-note"), held ? "paused while you choose" : objects.length ? "by hits since each was stored" : "Nothing is cached.");
  if (held) return;
  const names = [...new Set(objects.flatMap((object) => Object.keys(object.estimates)))];
  const heading = (name, kind = "") => html("th", { scope: "col", class: `figure ${kind}` }, name);
  const columns = [html("th", { scope: "col" }, "URL"), ["hits", "size", "fresh for"].map((name) => heading(name))];
  const rows = objects.map((object) =>
    html(
      "tr",
      {},
      html("td", { class: "url" }, html("button", { title: `Explain ${object.url}` }, object.url)),
      [count(object.hits), bytes(object.size), freshness(object)].map((text) => figure(text)),
      names.map((name) => figure(estimate(object.estimates[name]), "estimate")),
    ),
  );
  const group = html("th", { colspan: names.length, scope: "colgroup", class: "estimate group" }, `Estimates by ${feed.policy}`);
  const head = [
    names.length && html("tr", { class: "groups" }, html("td", { colspan: 4 }), group),
    html("tr", {}, columns, names.map((name) => heading(words(name), "estimate"))),
  ];
  show(byId("top"), objects.length && [html("thead", {}, head), html("tbody", {}, rows)]);
}
