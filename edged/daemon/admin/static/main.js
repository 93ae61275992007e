// Polls the node while the page is in view, and says what is wrong with it.

import * as api from "./api.js";
import { drawChart } from "./chart.js";
import { byId, html, show } from "./dom.js";
import { drawFleet, meshTroubles } from "./fleet.js";
import { clock, duration, percent } from "./format.js";
import { sum } from "./history.js";
import { drawLinks, drawSources, drawTiles, drawTop, drawWhatIf } from "./panels.js";
import "./advice.js";
import "./lookup.js";

const POLL_MILLISECONDS = 2000;
const NOTABLE_ERROR_SHARE = 0.01;
const POOR_RELIABILITY = 0.5;

let feed = null;
let receivedAt = 0;
let timer = 0;
let latest = 0;

const choice = (name) => byId(name).querySelector(":checked")?.value;

/** Each is a level, a headline and the consequence. The worst come first. */
function troubles() {
  const { requests } = feed.history.added;
  const errorShare = requests.error / sum(requests);
  const down = Object.keys(feed.origins).filter((server) => !feed.origins[server]);
  return [
    !feed.redis.up && ["bad", "Redis is down", `${feed.redis.error}. The node serves from its hot tier and the origin.`],
    down.length && ["bad", down.length > 1 ? "Origins are down" : "An origin is down", `${down.join(", ")} cannot be reached, or failed its health check.`],
    ...meshTroubles(feed, "bad"),
    errorShare >= NOTABLE_ERROR_SHARE && ["warn", "Requests failed", `${percent(errorShare)} of those in the chart's span ended in an error.`],
    feed.peers?.length && feed.mesh.reliability < POOR_RELIABILITY && ["warn", "The mesh is lossy", "Most of peers' recent broadcasts did not arrive here."],
    ...meshTroubles(feed, "warn"),
    feed.draining && ["warn", "Draining", "The node is finishing its requests, and will then stop."],
    feed.redis.up && !feed.loaded && ["warn", "Loading", "The node is reading its index from Redis, and serves meanwhile."],
  ].filter(Boolean);
}

function announce(found) {
  const [level, headline] = found[0] ?? ["good", "Healthy"];
  byId("state").className = `pill dot ${level}`;
  show(byId("state"), headline);
  show(byId("alerts"), found.map(([level, headline, text]) => html("p", { class: `alert ${level}` }, html("b", {}, `${headline}.`), ` ${text}`)));
  document.title = [found.length && headline, feed?.node, "edged"].filter(Boolean).join(" · ");
}

function draw() {
  if (!feed) return;
  if (!choice("unit")) byId("unit").querySelector(`[value=${feed.objective === "bytes" ? "bytes" : "requests"}]`).checked = true;
  show(byId("node"), feed.node);
  show(byId("about"), `policy ${feed.policy} · objective ${feed.objective} · up ${duration(feed.uptime)} · version ${feed.version} (${feed.build})`);
  drawTiles(feed);
  drawSources(feed, choice("unit"));
  drawLinks(feed);
  drawFleet(feed);
  drawWhatIf(feed);
  drawTop(feed);
  drawChart(feed, choice("unit"), receivedAt);
}

function outage(error) {
  const age = feed ? `The figures below are from ${clock(receivedAt)}. ` : "";
  if (error.status === 401) return ["bad", "The token was refused", `${age}Reload the page to enter it again.`];
  const cause = error instanceof api.Refusal ? `The last reply was: ${error.message}. ` : "";
  return ["bad", "The node is not answering", `${cause}${age}The page keeps trying.`];
}

async function poll() {
  clearTimeout(timer);
  const turn = ++latest;
  const answer = await api.feed(choice("span")).catch((error) => error);
  if (turn !== latest) return;
  // After a refused token, each further poll would prompt again.
  if (answer.status !== 401) timer = setTimeout(() => document.hidden || poll(), POLL_MILLISECONDS);
  const failed = answer instanceof Error;
  document.body.classList.toggle("outdated", failed);
  if (failed) return announce([outage(answer)]);
  [feed, receivedAt] = [answer, Date.now()];
  announce(troubles());
  draw();
}

byId("unit").addEventListener("change", draw);
byId("span").addEventListener("change", poll);
document.addEventListener("visibilitychange", () => document.hidden || poll());
poll();
