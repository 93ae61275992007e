// The whole fleet, and what is wrong with this node's place in it.

import { byId, html, show } from "./dom.js";
import { NONE, bytes, count, duration, percent } from "./format.js";
import { figure } from "./panels.js";

const CAUSES = {
  "transport-down": ["bad", "The mesh is down"],
  "wrong-key": ["bad", "A mesh key is wrong"],
  "other-version": ["bad", "A node speaks another protocol"],
  "one-way": ["bad", "A node does not hear this one"],
  "lost-peers": ["bad", "Peers are missing"],
  "no-answer": ["bad", "A listed node does not answer"],
  "no-peers": ["bad", "No peer is heard"],
  "fewer-peers": ["bad", "Some nodes are not heard"],
  "no-streams": ["warn", "Large objects are not shared"],
  "name-clash": ["warn", "Nodes share a name"],
  "mixed-policy": ["warn", "Policies differ"],
  "other-origins": ["warn", "Origins differ"],
};
const COLUMNS = ["policy", "version", "up", "peers", "requests", "hit ratio", "objects", "cache", "state"];

const judge = (cause) => CAUSES[cause] ?? ["warn", cause];

export const meshTroubles = (feed, level) =>
  (feed.mesh?.problems ?? []).map(({ cause, text }) => [...judge(cause), text]).filter(([found]) => found === level);

function row(name, cells, [kind, state]) {
  const figures = COLUMNS.slice(0, -1).map((_, index) => figure(cells[index] ?? NONE));
  figures.push(figure(state && html("span", { class: `dot ${kind}` }, state)));
  figures.forEach((cell, index) => cell.setAttribute("data-label", COLUMNS[index]));
  return html("tr", {}, html("th", { scope: "row" }, name), figures);
}

const load = (node) => [
  count(node.requests),
  percent(node.requests ? node.hit_ratio : null),
  count(node.objects),
  `${bytes(node.occupancy_bytes)} of ${bytes(node.capacity_bytes)}`,
];

function nodeRow(name, node) {
  if (!node) return row(name, [], ["warn", "An older release"]);
  const state = node.problem ? judge(node.problem) : ["good", "Healthy"];
  return row(name, [node.policy, node.version, duration(node.uptime), count(node.peers), ...load(node)], state);
}

function total(nodes) {
  const add = (of) => nodes.reduce((sum, node) => sum + of(node), 0);
  const sums = Object.fromEntries(["requests", "objects", "occupancy_bytes", "capacity_bytes"].map((name) => [name, add((node) => node[name])]));
  const hitRatio = add((node) => node.requests * node.hit_ratio) / sums.requests;
  return row(html("b", {}, "All"), ["", "", "", "", ...load({ ...sums, hit_ratio: hitRatio })], []);
}

export function drawFleet(feed) {
  byId("fleet-section").hidden = !feed.mesh;
  if (!feed.mesh) return;
  const profiles = [feed.mesh.profile, ...feed.peers.map((peer) => peer.profile)];
  const rows = [
    nodeRow(html("b", {}, feed.node), feed.mesh.profile),
    feed.peers.map((peer) => nodeRow(peer.name, peer.profile)),
    feed.mesh.lost_peers.map((name) => row(name, [], ["bad", "Missing"])),
    total(profiles.filter(Boolean)),
  ];
  const head = html("tr", {}, html("th", { scope: "col" }, "node"), COLUMNS.map((name) => html("th", { scope: "col", class: "figure" }, name)));
  show(byId("fleet"), html("thead", {}, head), html("tbody", {}, rows));
}
