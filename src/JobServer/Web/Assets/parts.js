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
  let link = `#/jobs/${encodeURIComponent(id)}`;
  if (tab) {
    link += `/${tab}`;
  }
  const search = new URLSearchParams(query).toString();
  return search ? `${link}?${search}` : link;
}

/**
 * A link that selects a transform in a job's graph.
 * @param {string} jobId
 * @param {string} transformId
 * @param {string} text
 */
export function transformLink(jobId, transformId, text) {
  return h("a", { href: jobLink(jobId, "graph", { transform: transformId }) }, text);
}

/** @param {string} state Of a job or a stage, such as RUNNING. It chooses the colour too. */
export function badge(state) {
  const capitalized = state.charAt(0) + state.slice(1).toLowerCase();
  return h("span", { class: "badge", "data-state": state }, capitalized);
}

/** @param {number} share Of the pipeline's whole time, from 0 to 1. */
export function heatBar(share) {
  return h("i", { class: "heat", style: `width: ${(100 * share).toFixed(1)}%` });
}

/**
 * @param {number} done
 * @param {number} total
 * @param {string} state
 */
export function progressBar(done, total, state) {
  // A stage with no input is done without having had a task, and its bar is full.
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
export function jobProgress({ tasks, watermark, state }, now) {
  if (watermark) {
    return ["Watermark", format.lag(watermark, now) ?? format.watermark(watermark)];
  }
  if (!tasks || tasks.stages === 0) {
    return ["Stages", null];
  }
  return ["Stages", progressBar(tasks.stagesDone, tasks.stages, state)];
}

/**
 * @param {Child} main
 * @param {Child} note Goes below, in small print.
 */
export function withNote(main, note) {
  return h("div", {}, main, note && h("small", {}, note));
}

/** @param {[string, Child][]} facts Names and values. Those with no value are left out. */
export function factList(facts) {
  const known = facts.filter(([, value]) => value);
  const items = known.map(([name, value]) => h("div", {}, h("dt", {}, name), h("dd", {}, value)));
  return h("dl", { class: "facts" }, ...items);
}
