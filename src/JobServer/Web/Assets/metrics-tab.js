import { h } from "./dom.js";
import * as format from "./format.js";
import { withNote } from "./parts.js";
import { Table } from "./table.js";

/**
 * @typedef {import("./api.js").Metric} Metric
 * @typedef {import("./dom.js").Child} Child
 * @typedef {number | string} Num
 */

const SHORT_LIST = 5;
const LONG_LIST = 1000;

/** How each kind of value is shown. */
const KINDS = {
  /** @param {Num} value */
  counter: (value) => format.number(value),
  /** @param {{time: number, value: Num}} gauge */
  gauge: ({ time, value }) => withNote(format.number(value), `at ${format.time(time)}`),
  /** @param {{count: number, sum: Num, min: Num, max: Num}} distribution */
  distribution: ({ count, sum, min, max }) =>
    count === 0
      ? "No values"
      : withNote(`mean ${format.number(Number(sum) / count)}`, `${format.plural(count, "value")} from ${format.number(min)} to ${format.number(max)}, sum ${format.number(sum)}`),
  topN: numbers,
  bottomN: numbers,
  progress: numbers,
  stringSet: list,
  /** @param {{path: string[], truncated: boolean}[]} paths */
  boundedTrie: (paths) => list(paths.map(({ path, truncated }) => path.join(" › ") + (truncated ? " › …" : ""))),
  histogram,
};

/** @type {import("./job-page.js").TabMaker} */
export function metricsTab(api, query) {
  /** @type {Metric[]} */
  let metrics = [];
  const system = h("input", { type: "checkbox", checked: query.has("search") });
  /** @type {Table<Metric>} */
  const table = new Table({
    noun: "metric",
    empty: "The pipeline's code has reported no metrics.",
    filter: query.get("search") ?? "",
    tools: [h("label", {}, system, "Include the SDK's own")],
    text: (metric) => `${metric.name} ${metric.namespace ?? ""} ${metric.transform ?? ""} ${metric.kind}`,
    columns: [
      { title: "Metric", style: "wide", key: (metric) => metric.name, cell: (metric) => withNote(metric.name, labels(metric)) },
      { title: "Transform", style: "wide", key: (metric) => metric.transform ?? "", cell: (metric) => metric.transform ?? metric.collection },
      { title: "Kind", style: "tight", key: (metric) => metric.kind, cell: (metric) => metric.kind.replace(/[A-Z](?=.)|N$/, (letter) => ` ${letter === "N" ? letter : letter.toLowerCase()}`) },
      { title: "Attempted", style: "wide", hint: "With work that is under way, or that failed", cell: (metric) => show(metric.kind, metric.attempted) },
      { title: "Committed", style: "wide", hint: "Only work that counts towards the result", cell: (metric) => show(metric.kind, metric.committed) },
    ],
  });
  const draw = () => table.show(metrics.filter((metric) => metric.user || system.checked));
  system.addEventListener("change", draw);
  return {
    element: table.element,
    async refresh() {
      ({ metrics } = await api.metrics());
      draw();
    },
  };
}

/** @param {Metric} metric */
const labels = (metric) => [metric.namespace, ...Object.entries(metric.labels).map((pair) => pair.join("="))].filter(Boolean).join(", ");

/**
 * @param {string} kind
 * @param {unknown} value
 */
function show(kind, value) {
  const view = /** @type {Record<string, ((value: unknown) => Child) | undefined>} */ (/** @type {unknown} */ (KINDS))[kind];
  return value === null || !view ? format.NONE : view(value);
}

/** @param {Num[]} values */
function numbers(values) {
  return list(values.map(format.number));
}

/** @param {string[]} texts */
function list(texts) {
  const items = h("ul", {}, ...texts.slice(0, LONG_LIST).map((text) => h("li", {}, text)), texts.length > LONG_LIST && h("li", {}, "…"));
  return texts.length <= SHORT_LIST ? items : h("details", {}, h("summary", {}, format.plural(texts.length, "value")), items);
}

/** @param {{count: number, buckets: {from: ?Num, to: ?Num, count: number}[]}} value */
function histogram({ count, buckets }) {
  const shown = buckets.slice(0, LONG_LIST);
  const tallest = Math.max(1, ...shown.map((bucket) => bucket.count));
  const bars = shown.map((bucket) =>
    h("i", { style: `height: ${(100 * bucket.count) / tallest}%`, title: `${format.number(bucket.from ?? "?")} to ${format.number(bucket.to ?? "?")}: ${format.number(bucket.count)}` }),
  );
  return withNote(h("div", { class: "histogram", role: "img", "aria-label": bars.map((bar) => bar.title).join("; ") }, ...bars), format.plural(count, "value"));
}
