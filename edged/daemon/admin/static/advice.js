// The panel that ranks the causes of origin traffic. A report takes the node a while, so it is asked for seldom.

import * as api from "./api.js";
import { byId, html, meter, show } from "./dom.js";
import { duration, percent, plural } from "./format.js";

const POLL_MILLISECONDS = 120000;

const opened = new Set();

const traffic = (share) => (share.requests ? `${percent(share.requests)} of origin requests` : `${percent(share.bytes)} of origin bytes`);
const row = (name, ...value) => [html("dt", {}, name), html("dd", {}, value)];

function item(advice) {
  const { cause, share, examples } = advice;
  return html(
    "details",
    { "data-cause": cause, ...(opened.has(cause) && { open: "" }) },
    html("summary", {}, html("b", {}, advice.headline), meter(share.requests || share.bytes, "origin"), html("span", {}, traffic(share))),
    html(
      "dl",
      {},
      row("Evidence", advice.evidence),
      examples.length && row("Examples", examples.map((url) => html("code", {}, url))),
      advice.at_origin && row("At the origin", advice.at_origin),
      row(advice.at_origin ? "Or paste" : "Paste", html("pre", { tabindex: 0 }, advice.lines)),
      row("That spares", traffic(advice.gain)),
      row("Risk", advice.risk),
    ),
  );
}

async function refresh(recent) {
  try {
    const report = await api.advice(recent);
    show(byId("advice-note"), `from ${plural(report.origin_requests, "origin request")} in ${duration(report.seconds)}`);
    show(byId("advice"), report.advice.length ? report.advice.map(item) : html("p", { class: "quiet" }, "No advice: no setting is known to spare the origin much."));
    return true;
  } catch (error) {
    show(byId("advice-note"), "The node gave no advice.");
    return error.status !== 401;
  }
}

async function poll(recent) {
  if (document.hidden) setTimeout(poll, 1000, recent);
  else if (await refresh(recent)) setTimeout(poll, POLL_MILLISECONDS, true);
}

byId("advice").addEventListener("toggle", ({ target }) => opened[target.open ? "add" : "delete"](target.dataset.cause), true);
byId("advise").addEventListener("click", () => {
  show(byId("advice-note"), "Asking the node…");
  refresh(false);
});
poll(false);
