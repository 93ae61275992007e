// Numbers as people read them.

export const NONE = "–";

const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const rough = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });

export const count = (value) => whole.format(value);
export const plural = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;
export const percent = (share) => (share === null ? NONE : `${(100 * share).toFixed(1)}%`);
export const words = (name) => name.replaceAll("_", " ");

export function number(value) {
  const size = Math.abs(value);
  if (size && (size < 0.001 || size >= 1e12)) return value.toExponential(1);
  return size >= 100 ? count(value) : rough.format(value);
}

export function bytes(value) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];
  const power = Math.min(Math.floor(Math.log2(Math.max(value, 1)) / 10), units.length - 1);
  return `${power ? number(value / 1024 ** power) : count(value)} ${units[power]}`;
}

export function duration(seconds) {
  const units = [[86400, "d"], [3600, "h"], [60, "min"]];
  const [size, unit] = units.find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${count(seconds / size)} ${unit}`;
}

export const clock = (milliseconds, seconds = true) =>
  new Date(milliseconds).toLocaleTimeString("en-GB", { timeStyle: seconds ? "medium" : "short" });

/** One of a policy's estimates. JSON holds an infinite or undefined one as null. */
export function estimate(value) {
  if (typeof value === "boolean") return value ? "yes" : "no";
  return typeof value === "number" ? number(value) : (value ?? NONE);
}

/** How long an object stays fresh. A policy may keep it fresh beyond its HTTP lifetime. */
export function freshness(object) {
  if (!object.fresh) return "stale";
  return object.ttl > 0 ? duration(object.ttl) : "extended";
}
