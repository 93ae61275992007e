// The box that explains or purges a URL.

import * as api from "./api.js";
import { byId, fact, html, show } from "./dom.js";
import { bytes, count, duration, estimate, freshness, plural, words } from "./format.js";

const verdict = (kind, title, text) => html("p", {}, html("b", { class: `dot ${kind}` }, title), " ", text);

function estimates(values) {
  const facts = Object.entries(values).map(([name, value]) => fact(words(name), estimate(value)));
  return facts.length && html("dl", { class: "facts estimate" }, facts);
}

function copy(object) {
  const { range, tags } = object;
  const vary = Object.entries(object.vary ?? {}).map(([name, value]) => `${name}: ${value ?? "(absent)"}`);
  const facts = [
    fact("size", bytes(object.size)),
    fact("hits", count(object.hits)),
    fact("fresh for", freshness(object)),
    fact("fetched", `${duration(object.fetched_seconds_ago)} ago`),
    fact("source", object.source),
    fact("hot tier", estimate(object.hot)),
    fact("has validator", estimate(object.revalidatable)),
    vary.length && fact("variant", vary.join(", ")),
    range && fact("slice", `${range[0]}-${range[1]}/${range[2]}`),
    tags.length && fact("tags", tags.join(", ")),
  ];
  return html("li", {}, html("code", {}, object.url), html("dl", { class: "facts" }, facts), estimates(object.estimates));
}

async function explain(url) {
  const told = await api.explain(url);
  if (!told.cached) {
    return [verdict("warn", `Not cached (${told.reason}).`, told.explanation), html("code", {}, told.url), estimates(told.estimates)];
  }
  const fresh = told.objects.some((object) => object.fresh);
  return [verdict(fresh ? "good" : "warn", told.explanation), html("ul", {}, told.objects.map(copy))];
}

async function purge(url) {
  const soft = byId("soft").checked;
  const { purged, confirmed, unconfirmed, problems } = await api.purge(url, soft);
  const done = soft ? `Marked ${plural(purged, "object")} stale` : `Purged ${plural(purged, "object")}`;
  return [
    verdict(purged ? "good" : "warn", `${done} on this node.`, !purged && "It held no copy."),
    html("code", {}, url),
    confirmed.length && verdict("good", "Confirmed by", `${confirmed.join(", ")}.`),
    unconfirmed.length && verdict("bad", "Not confirmed by", `${unconfirmed.join(", ")}.`),
    problems.map((problem) => verdict("bad", "It may not reach every node.", problem.text)),
  ];
}

let latest = 0;

async function run(action) {
  const turn = ++latest;
  show(byId("answer"), html("p", { class: "quiet" }, "Asking the node…"));
  const answer = await action(byId("url").value.trim()).catch((error) =>
    error instanceof api.Refusal
      ? verdict("bad", "The node says:", `${error.message}.`)
      : verdict("bad", "The node did not answer.", action === purge && "The purge may not have been made."),
  );
  if (turn === latest) show(byId("answer"), answer);
}

byId("lookup").addEventListener("submit", (event) => {
  event.preventDefault();
  run(event.submitter === byId("purge") ? purge : explain);
});

byId("top").addEventListener("click", (event) => {
  if (!event.target.matches("button")) return;
  byId("url").value = event.target.textContent;
  byId("explain").focus();
  run(explain);
});
