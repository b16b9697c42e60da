// The two tables of a job's stages: their work, and their watermarks.
import { h } from "./dom.js";
import * as format from "./format.js";
import { badge, jobLink, progressBar, withNote } from "./parts.js";
import { Table } from "./table.js";

/**
 * @typedef {import("./api.js").Stage & {now: number}} Row
 * @typedef {import("./table.js").Column<Row>} Column
 */

// Skew is worth a look only when the slowest task is both far behind and slow.
const HIGH_SKEW = 3;
const SLOW_TASK_MILLIS = 1000;

/** @type {import("./job-page.js").TabMaker} */
export const stagesTab = (api, query) =>
  stageTable(api.id, query, [
    { title: "Tasks", key: (row) => row.tasks, cell: (row) => withNote(progressBar(row.tasksDone, row.tasks, row.state), failures(row)) },
    { title: "Read", style: "number", hint: "Elements and bytes from other stages", key: (row) => row.inputBytes, cell: (row) => flow(row.inputElements, row.inputBytes) },
    { title: "Written", style: "number", hint: "Elements and bytes for other stages", key: (row) => row.outputBytes, cell: (row) => flow(row.outputElements, row.outputBytes) },
    { title: "Spilled", style: "number", key: (row) => row.spilledBytes, cell: (row) => size(row.spilledBytes) },
    { title: "Task time", style: "number", key: (row) => row.taskMillis, cell: (row) => (row.tasksDone > 0 ? format.duration(row.taskMillis) : format.NONE) },
    { title: "Skew", style: "number", hint: "The slowest task's time over the median task's", key: (row) => row.skew ?? 0, cell: skew },
  ]);

/** @type {import("./job-page.js").TabMaker} */
export const watermarksTab = (api, query) =>
  stageTable(api.id, query, [
    { title: "Input watermark", style: "tight", key: (row) => position(row.inputWatermark), cell: (row) => watermark(row.inputWatermark, row.now) },
    { title: "Output watermark", style: "tight", key: (row) => position(row.outputWatermark), cell: (row) => watermark(row.outputWatermark, row.now) },
    { title: "Held back by", style: "wide", key: (row) => row.heldBy ?? "", cell: (row) => row.heldBy ?? format.NONE },
    { title: "Kept state", style: "number", key: (row) => row.stateBytes, cell: (row) => size(row.stateBytes) },
  ]);

/**
 * @param {string} jobId
 * @param {URLSearchParams} query
 * @param {Column[]} columns
 * @returns {import("./parts.js").Tab}
 */
function stageTable(jobId, query, columns) {
  /** @param {Row} row */
  const name = ({ name: text, transformIds: [first] }) => (first ? h("a", { href: jobLink(jobId, "graph", { transform: first }) }, text) : text);
  /** @type {Table<Row>} */
  const table = new Table({
    noun: "stage",
    empty: "The job has not started.",
    filter: query.get("search") ?? "",
    text: (row) => `${row.id} ${row.name} ${row.state}`,
    columns: [
      { title: "#", style: "number", key: (row) => row.id, cell: (row) => String(row.id) },
      { title: "Stage", style: "wide", key: (row) => row.name, cell: name },
      { title: "State", key: (row) => row.state, cell: (row) => badge(row.state) },
      ...columns,
    ],
  });
  return {
    element: table.element,
    refresh: ({ stages, job, now }) => table.show(stages.map((stage) => ({ ...stage, now: job.ended ?? now }))),
  };
}

/** @param {number} bytes */
const size = (bytes) => (bytes > 0 ? format.bytes(bytes) : format.NONE);

/**
 * @param {number} elements
 * @param {number} bytes
 */
const flow = (elements, bytes) => (elements + bytes > 0 ? withNote(format.count(elements), format.bytes(bytes)) : format.NONE);

/** @param {Row} row */
const failures = (row) => row.tasksFailed > 0 && h("span", { class: "bad" }, format.plural(row.tasksFailed, "failed attempt"));

/** @param {Row} row */
function skew(row) {
  const high = (row.skew ?? 0) >= HIGH_SKEW && row.slowestTaskMillis >= SLOW_TASK_MILLIS;
  return row.skew === null
    ? format.NONE
    : withNote(h("span", { class: high && "warn" }, `${row.skew.toFixed(1)}×`), `slowest ${format.duration(row.slowestTaskMillis)}`);
}

/** @param {import("./api.js").Watermark} mark */
const position = (mark) => mark.time ?? (mark.at === "start" ? -Infinity : Infinity);

/**
 * @param {import("./api.js").Watermark} mark
 * @param {number} now
 */
const watermark = (mark, now) => withNote(format.watermark(mark), format.lag(mark, now));
