// Formats numbers and times for people to read.

/** @typedef {import("./api.js").Watermark} Watermark */

/** Stands in a cell that has no value. */
export const NONE = "–";

const PLAIN = new Intl.NumberFormat("en", { maximumFractionDigits: 3 });
const COMPACT = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/** Three decimals would leave too few digits of a smaller number. */
const MIN_ROUNDED = 0.01;
const MIN_COMPACT = 100_000;

const BYTE_UNITS = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];
const MILLIS_PER_MINUTE = 60_000;
const DAYS_PER_YEAR = 365.25;
const MIN_DAYS_SHOWN_AS_YEARS = 730;

const WATERMARK_NAMES = { start: "Not started", end: "End of time", endOfGlobalWindow: "End of the global window" };

/** @param {number | string} value The API sends NaN and the infinities as text. */
export function number(value) {
  if (typeof value === "string") {
    return value;
  }
  const isTiny = value !== 0 && Math.abs(value) < MIN_ROUNDED;
  return isTiny ? String(value) : PLAIN.format(value);
}

/**
 * A count that must fit in little room, such as 1.23M.
 * @param {number} value
 */
export function count(value) {
  return value < MIN_COMPACT ? PLAIN.format(value) : COMPACT.format(value);
}

/**
 * @param {number} amount
 * @param {string} noun
 */
export function plural(amount, noun) {
  const ending = amount === 1 ? "" : "s";
  return `${number(amount)} ${noun}${ending}`;
}

/** @param {number} value */
export function bytes(value) {
  let amount = value;
  let unit = 0;
  while (amount >= 1024 && unit < BYTE_UNITS.length - 1) {
    amount /= 1024;
    unit++;
  }
  const decimals = unit === 0 ? 0 : 1;
  return `${amount.toFixed(decimals)} ${BYTE_UNITS[unit]}`;
}

/** @param {number} millis */
export function duration(millis) {
  const seconds = Math.floor(millis / 1000);
  const minutes = Math.floor(seconds / 60);
  const hours = Math.floor(minutes / 60);
  const days = Math.floor(hours / 24);
  if (seconds < 1) {
    return `${Math.max(0, Math.round(millis))} ms`;
  }
  if (minutes < 1) {
    return `${(millis / 1000).toFixed(1)} s`;
  }
  if (hours < 1) {
    return `${minutes} min ${seconds % 60} s`;
  }
  if (days < 1) {
    return `${hours} h ${minutes % 60} min`;
  }
  if (days < MIN_DAYS_SHOWN_AS_YEARS) {
    return `${days} d ${hours % 24} h`;
  }
  return `${number(Math.floor(days / DAYS_PER_YEAR))} years`;
}

/**
 * A date and time in the reader's time zone, such as 2026-01-31 23:59:59.
 * @param {number} millis
 */
export function time(millis, withMillis = false) {
  // toISOString() writes only UTC, so the time is shifted by the zone's offset first.
  const offsetMillis = new Date(millis).getTimezoneOffset() * MILLIS_PER_MINUTE;
  const shifted = new Date(millis - offsetMillis);
  if (Number.isNaN(shifted.getTime())) {
    return `${millis} ms`;
  }
  const unwantedEnding = withMillis ? "Z" : ".000Z";
  return shifted.toISOString().replace("T", " ").slice(0, -unwantedEnding.length);
}

/** @param {Watermark} mark */
export function watermark(mark) {
  return mark.at === "time" ? time(mark.time ?? 0, true) : WATERMARK_NAMES[mark.at];
}

/**
 * How far a watermark is from the clock.
 * @param {Watermark} mark
 * @param {number} now
 * @returns {?string} Null at either end of time.
 */
export function lag(mark, now) {
  if (mark.time === null) {
    return null;
  }
  const direction = mark.time > now ? "ahead" : "behind";
  return `${duration(Math.abs(now - mark.time))} ${direction}`;
}

/**
 * How long a job has run.
 * @param {import("./api.js").Job} job
 * @param {number} now
 */
export function elapsed(job, now) {
  if (job.started === null) {
    return NONE;
  }
  return duration((job.ended ?? now) - job.started);
}

/**
 * Makes "group by key" of beam:transform:group_by_key:v1. A URN that is not Beam's is left whole.
 * @param {string} urn
 */
export function urnName(urn) {
  const match = /^beam:\w+:(.+):v\d+$/.exec(urn);
  return match ? match[1].replaceAll("_", " ") : urn;
}
