// Numbers and times, as people read them.

const plain = new Intl.NumberFormat("en", { maximumFractionDigits: 3 });
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const BYTE_UNITS = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];

export const NONE = "–";

/** @param {number | string} value The API sends NaN and the infinities as text. */
export const number = (value) => (typeof value === "string" || (value !== 0 && Math.abs(value) < 0.01) ? String(value) : plain.format(value));

/** @param {number} value */
export const count = (value) => (value < 100_000 ? plain : compact).format(value);

/**
 * @param {number} amount
 * @param {string} noun
 */
export const plural = (amount, noun) => `${number(amount)} ${noun}${amount === 1 ? "" : "s"}`;

/** @param {number} value */
export function bytes(value) {
  const power = Math.min(BYTE_UNITS.length - 1, Math.floor(Math.log2(Math.max(1, value)) / 10));
  return `${(value / 1024 ** power).toFixed(power === 0 ? 0 : 1)} ${BYTE_UNITS[power]}`;
}

/** @param {number} millis */
export function duration(millis) {
  const seconds = Math.floor(millis / 1000);
  const [minutes, hours, days] = [60, 3600, 86_400].map((unit) => Math.floor(seconds / unit));
  if (minutes < 1) {
    return seconds < 1 ? `${Math.max(0, Math.round(millis))} ms` : `${(millis / 1000).toFixed(1)} s`;
  }
  if (days < 1) {
    return hours < 1 ? `${minutes} min ${seconds % 60} s` : `${hours} h ${minutes % 60} min`;
  }
  return days < 730 ? `${days} d ${hours % 24} h` : `${number(Math.floor(days / 365.25))} years`;
}

/**
 * In the reader's time zone.
 * @param {number} millis
 */
export function time(millis, withMillis = false) {
  const local = new Date(millis - new Date(millis).getTimezoneOffset() * 60_000);
  return Number.isNaN(local.getTime()) ? `${millis} ms` : local.toISOString().replace("T", " ").slice(0, withMillis ? -1 : -5);
}

/** @param {import("./api.js").Watermark} mark */
export function watermark(mark) {
  const names = { start: "Not started", end: "End of time", endOfGlobalWindow: "End of the global window" };
  return mark.at === "time" ? time(mark.time ?? 0, true) : names[mark.at];
}

/**
 * @param {import("./api.js").Watermark} mark
 * @param {number} now
 */
export const lag = (mark, now) => (mark.time === null ? null : `${duration(Math.abs(now - mark.time))} ${mark.time > now ? "ahead" : "behind"}`);

/**
 * @param {import("./api.js").Job} job
 * @param {number} now
 */
export const elapsed = (job, now) => (job.started === null ? NONE : duration((job.ended ?? now) - job.started));

/**
 * "pardo" for beam:transform:pardo:v1.
 * @param {string} urn
 */
export const urnName = (urn) => /^beam:\w+:(.+):v\d+$/.exec(urn)?.[1].replaceAll("_", " ") ?? urn;
