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
export function taskBar(done, total, state) {
  const value = total === 0 && state === "DONE" ? 1 : done;
  return h(
    "span",
    { class: "bar", "data-state": state },
    h("progress", { value, max: Math.max(1, total), "aria-label": "Tasks done" }),
    `${format.count(done)} / ${format.count(total)}`,
  );
}

/**
 * A stage of a job that has ended is at work no longer, whatever it last said.
 * @param {import("./api.js").Stage} stage
 * @param {import("./api.js").Job} job
 */
export const stageState = (stage, job) => (job.ended === null || stage.state === "DONE" || stage.state === "FAILED" ? stage.state : "STOPPED");

/**
 * @param {Child} main
 * @param {Child} note
 */
export const withNote = (main, note) => h("div", {}, main, note && h("small", {}, note));

/** @param {[string, Child][]} facts Those with no value are left out. */
export const factList = (facts) =>
  h("dl", { class: "facts" }, ...facts.map(([name, value]) => value && h("div", {}, h("dt", {}, name), h("dd", {}, value))));
