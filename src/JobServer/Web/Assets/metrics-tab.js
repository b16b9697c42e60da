// The table of a job's metrics, and how each kind of value is shown. MetricJson.cs gives the values' shapes.
import { h } from "./dom.js";
import * as format from "./format.js";
import { withNote } from "./parts.js";
import { Table } from "./table.js";

/**
 * @typedef {import("./api.js").Metric} Metric
 * @typedef {import("./dom.js").Child} Child
 * @typedef {number | string} Num The API sends NaN and the infinities as text.
 */

const MAX_UNFOLDED_ITEMS = 5;
const MAX_ITEMS = 1000;

/** The kinds whose names in the API are not plain words. */
const KIND_NAMES = new Map([
  ["topN", "top N"],
  ["bottomN", "bottom N"],
  ["stringSet", "string set"],
  ["boundedTrie", "bounded trie"],
]);

/** @type {Record<string, ((value: any) => Child) | undefined>} By kind, which decides the type of the value. */
const DRAW_BY_KIND = {
  counter: format.number,
  gauge: drawGauge,
  distribution: drawDistribution,
  topN: drawNumbers,
  bottomN: drawNumbers,
  progress: drawNumbers,
  stringSet: drawList,
  boundedTrie: drawTrie,
  histogram: drawHistogram,
};

/** @type {import("./job-page.js").TabMaker} */
export function metricsTab(api, query) {
  /** @type {Metric[]} */
  let metrics = [];
  // A link from a transform comes with a search, and most transforms have only the SDK's own metrics.
  const includeSystem = h("input", { type: "checkbox", checked: query.has("search") });
  /** @type {Table<Metric>} */
  const table = new Table({
    noun: "metric",
    empty: "The pipeline's code has reported no metrics.",
    filter: query.get("search") ?? "",
    tools: [h("label", {}, includeSystem, "Include the SDK's own")],
    text: (metric) => `${metric.name} ${metric.namespace ?? ""} ${metric.transform ?? ""} ${metric.kind}`,
    columns: [
      {
        title: "Metric",
        style: "wide",
        key: (metric) => metric.name,
        cell: (metric) => withNote(metric.name, describeLabels(metric)),
      },
      {
        title: "Transform",
        style: "wide",
        key: (metric) => metric.transform ?? "",
        cell: (metric) => metric.transform ?? metric.collection,
      },
      {
        title: "Kind",
        style: "tight",
        key: (metric) => metric.kind,
        cell: (metric) => KIND_NAMES.get(metric.kind) ?? metric.kind,
      },
      {
        title: "Attempted",
        style: "wide",
        hint: "With work that is under way, or that failed",
        cell: (metric) => drawValue(metric.kind, metric.attempted),
      },
      {
        title: "Committed",
        style: "wide",
        hint: "Only work that counts towards the result",
        cell: (metric) => drawValue(metric.kind, metric.committed),
      },
    ],
  });
  const draw = () => table.show(metrics.filter((metric) => metric.user || includeSystem.checked));
  includeSystem.addEventListener("change", draw);
  return {
    element: table.element,
    async refresh() {
      const answer = await api.metrics();
      metrics = answer.metrics;
      draw();
    },
  };
}

/** @param {Metric} metric */
function describeLabels(metric) {
  const parts = Object.entries(metric.labels).map(([name, value]) => `${name}=${value}`);
  if (metric.namespace) {
    parts.unshift(metric.namespace);
  }
  return parts.join(", ");
}

/**
 * @param {string} kind
 * @param {unknown} value
 */
function drawValue(kind, value) {
  const draw = DRAW_BY_KIND[kind];
  if (value === null || !draw) {
    return format.NONE;
  }
  return draw(value);
}

/** @param {{time: number, value: Num}} gauge */
function drawGauge({ time, value }) {
  return withNote(format.number(value), `at ${format.time(time)}`);
}

/** @param {{count: number, sum: Num, min: Num, max: Num}} distribution */
function drawDistribution({ count, sum, min, max }) {
  if (count === 0) {
    return "No values";
  }
  const mean = Number(sum) / count;
  const range = `from ${format.number(min)} to ${format.number(max)}`;
  return withNote(
    `mean ${format.number(mean)}`,
    `${format.plural(count, "value")} ${range}, sum ${format.number(sum)}`,
  );
}

/** @param {Num[]} values */
function drawNumbers(values) {
  return drawList(values.map(format.number));
}

/** @param {{path: string[], truncated: boolean}[]} paths */
function drawTrie(paths) {
  const texts = paths.map(({ path, truncated }) => path.join(" › ") + (truncated ? " › …" : ""));
  return drawList(texts);
}

/** @param {string[]} texts */
function drawList(texts) {
  const items = texts.slice(0, MAX_ITEMS).map((text) => h("li", {}, text));
  if (texts.length > MAX_ITEMS) {
    items.push(h("li", {}, "…"));
  }
  const list = h("ul", {}, ...items);
  if (texts.length <= MAX_UNFOLDED_ITEMS) {
    return list;
  }
  return h("details", {}, h("summary", {}, format.plural(texts.length, "value")), list);
}

/** @param {{count: number, buckets: {from: ?Num, to: ?Num, count: number}[]}} histogram */
function drawHistogram({ count, buckets }) {
  const shown = buckets.slice(0, MAX_ITEMS);
  const tallest = Math.max(1, ...shown.map((bucket) => bucket.count));
  const bars = shown.map((bucket) => {
    const range = `${format.number(bucket.from ?? "?")} to ${format.number(bucket.to ?? "?")}`;
    const percent = (100 * bucket.count) / tallest;
    return h("i", { style: `height: ${percent}%`, title: `${range}: ${format.number(bucket.count)}` });
  });
  const description = bars.map((bar) => bar.title).join("; ");
  const chart = h("div", { class: "histogram", role: "img", "aria-label": description }, ...bars);
  return withNote(chart, format.plural(count, "value"));
}
