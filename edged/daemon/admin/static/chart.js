// The hit ratio over time beside LRU's, above the traffic.

import { byId, html, show, svg } from "./dom.js";
import { bytes, clock, duration, number, percent } from "./format.js";
import { overall, points } from "./history.js";

const [LEFT, RIGHT, TOP, BOTTOM, TRAFFIC, GAP] = [42, 8, 8, 22, 26, 12];
const TICK_SECONDS = [10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200];
const SHORTEST_SECONDS = 30;

const chart = byId("chart");
let shown = null;
let series = [];
let seconds = SHORTEST_SECONDS;
/** How many seconds back the reader is pointing, or null. */
let cursor = null;

export function drawChart(feed, unit, receivedAt) {
  shown = { feed, unit, receivedAt };
  series = points(feed.history, unit);
  seconds = Math.max(series[0].ago, SHORTEST_SECONDS);
  draw();
}

function nearest(ago) {
  const distances = series.map((point) => Math.abs(point.ago - ago));
  return distances.indexOf(Math.min(...distances));
}

/** Breaks where there was no traffic. Each run begins with a dot, so that a lone point shows. */
function line(key, x, y) {
  const steps = series.map((point, i) => {
    if (point[key] === null) return "";
    const place = `${x(point.ago).toFixed(1)} ${y(point[key]).toFixed(1)}`;
    return i && series[i - 1][key] !== null ? `L${place}` : `M${place}h0`;
  });
  return svg("path", { class: `line ${key}`, d: steps.join("") });
}

function timeTicks(x, width, baseline) {
  const step = TICK_SECONDS.find((each) => (each / seconds) * width >= 90) ?? 86400;
  const local = shown.receivedAt / 1000 - 60 * new Date(shown.receivedAt).getTimezoneOffset();
  const ticks = [];
  for (let ago = local % step; ago <= seconds; ago += step) {
    if (x(ago) > width - 28) continue;
    const label = clock(Math.round(shown.receivedAt / 1000 - ago) * 1000, step < 60);
    ticks.push(svg("text", { x: x(ago), y: baseline, "text-anchor": "middle" }, label));
  }
  return ticks;
}

function draw() {
  if (!shown) return;
  const { width, height } = chart.getBoundingClientRect();
  const floor = height - BOTTOM;
  const x = (ago) => width - RIGHT - (ago / seconds) * (width - LEFT - RIGHT);
  const y = (share) => TOP + (1 - share) * (floor - TRAFFIC - GAP - TOP);
  const label = (at, text) => svg("text", { x: LEFT - 6, y: at + 4, "text-anchor": "end" }, text);
  const peak = Math.max(...series.map((point) => point.rate));
  const traffic = series.map((point) => `${x(point.ago)},${floor - (TRAFFIC * point.rate) / (peak || 1)}`);
  const chosen = cursor === null ? null : series[nearest(cursor)];
  show(
    chart,
    [0, 0.25, 0.5, 0.75, 1].map((share) => [
      svg("line", { class: "grid", x1: LEFT, x2: x(0), y1: y(share), y2: y(share) }),
      label(y(share), `${100 * share}%`),
    ]),
    label(floor - TRAFFIC / 2, "load"),
    svg("polygon", { class: "traffic", points: `${x(series[0].ago)},${floor} ${traffic.join(" ")} ${x(0)},${floor}` }),
    line("lru", x, y),
    line("ratio", x, y),
    timeTicks(x, width, height - 5),
    !peak && svg("text", { class: "empty", x: x(seconds / 2), y: y(0.6), "text-anchor": "middle" }, "No traffic in this span"),
    chosen && svg("line", { class: "cursor", x1: x(chosen.ago), x2: x(chosen.ago), y1: TOP, y2: floor }),
  );
  drawLegend(chosen);
}

function drawLegend(chosen) {
  const { feed, unit, receivedAt } = shown;
  const read = chosen ?? overall(feed.history, unit);
  const key = (kind, name, value) => html("span", { class: `key ${kind}` }, `${name} `, html("b", {}, value));
  const when = chosen ? `${duration(read.seconds)} to ${clock(receivedAt - 1000 * read.ago)}` : `last ${duration(read.seconds)}`;
  show(
    byId("legend"),
    key("ratio", feed.policy, percent(read.ratio)),
    key("lru", "LRU, estimated", percent(read.lru)),
    key("traffic", "load", `${(unit === "bytes" ? bytes : number)(read.rate)}/s`),
    html("span", { class: "quiet" }, when),
  );
}

function point(ago) {
  cursor = ago;
  draw();
}

for (const name of ["pointermove", "pointerdown"]) {
  chart.addEventListener(name, (event) => {
    const { right, width } = chart.getBoundingClientRect();
    point(((right - RIGHT - event.clientX) / (width - LEFT - RIGHT)) * seconds);
  });
}
chart.addEventListener("pointerleave", (event) => event.pointerType === "touch" || point(null));
chart.addEventListener("blur", () => point(null));
chart.addEventListener("keydown", (event) => {
  if (event.key === "Escape") point(null);
  const at = cursor === null ? series.length : nearest(cursor);
  const to = { ArrowLeft: at - 1, ArrowRight: at + 1, Home: 0, End: series.length }[event.key];
  if (to === undefined || !shown || event.altKey) return;
  event.preventDefault();
  point(series[Math.min(Math.max(to, 0), series.length - 1)].ago);
});
new ResizeObserver(draw).observe(byId("plot"));
