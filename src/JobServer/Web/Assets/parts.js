// Small pieces that several pages show.
import { h } from "./dom.js";
import * as format from "./format.js";

/**
 * @typedef {import("./dom.js").Child} Child
 * @typedef {{element: HTMLElement, refresh: (detail: import("./api.js").Detail) => void | Promise<void>}} Tab
 */

/**
 * @param {string} id
 * @param {string} tab
 * @param {Record<string, string>} query
 */
export function jobLink(id, tab = "", query = {}) {
  const search = new URLSearchParams(query).toString();
  return `#/jobs/${encodeURIComponent(id)}${tab && "/"}${tab}${search && "?"}${search}`;
}

/** @param {string} state Of a job or a stage. */
export const badge = (state) => h("span", { class: "badge", "data-state": state }, state.charAt(0) + state.slice(1).toLowerCase());

/**
 * @param {number} done
 * @param {number} total
 * @param {string} state
 */
export function progressBar(done, total, state) {
  const value = total === 0 && state === "DONE" ? 1 : done;
  return h(
    "span",
    { class: "bar", "data-state": state },
    h("progress", { value, max: Math.max(1, total), "aria-label": "Done" }),
    `${format.count(done)} / ${format.count(total)}`,
  );
}

/**
 * How far a job has got. Its tasks would mislead, since more are made as stages start.
 * @param {import("./api.js").Job} job
 * @param {number} now
 * @returns {[string, Child]} What is measured, and the measure.
 */
export function headway({ tasks, watermark, state }, now) {
  return watermark
    ? ["Watermark", format.lag(watermark, now) ?? format.watermark(watermark)]
    : ["Stages", tasks && tasks.stages > 0 && progressBar(tasks.stagesDone, tasks.stages, state)];
}

/**
 * @param {Child} main
 * @param {Child} note
 */
export const withNote = (main, note) => h("div", {}, main, note && h("small", {}, note));

/** @param {[string, Child][]} facts Those with no value are left out. */
export const factList = (facts) =>
  h("dl", { class: "facts" }, ...facts.map(([name, value]) => value && h("div", {}, h("dt", {}, name), h("dd", {}, value))));
