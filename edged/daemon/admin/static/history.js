// Ratios and rates from the node's running totals.

const SMOOTHED_STEPS = 5;

export const sum = (counts) => Object.values(counts).reduce((total, each) => total + each, 0);

/** What happened between two samples, in "requests" or "bytes". With no traffic the ratios are null. */
export function between(history, unit, first, last) {
  const [served, hit, lruHit] = history.totals[unit][last].map((total, i) => total - history.totals[unit][first][i]);
  const seconds = history.uptimes[last] - history.uptimes[first];
  // LRU's hits are estimated from a sample, which can overshoot in a short interval.
  const share = (part) => (served > 0 ? Math.min(Math.max(part / served, 0), 1) : null);
  return { seconds, served, rate: seconds > 0 ? served / seconds : 0, ratio: share(hit), lru: share(lruHit) };
}

export const overall = (history, unit) => between(history, unit, 0, history.uptimes.length - 1);

/** One point for each sample but the first, over the few steps that end there. */
export const points = (history, unit) =>
  history.uptimes.slice(1).map((uptime, i) => ({
    ago: history.uptimes.at(-1) - uptime,
    ...between(history, unit, Math.max(i + 1 - SMOOTHED_STEPS, 0), i + 1),
  }));
