// The two tables of a job's stages: their work, and their watermarks.
import { h } from "./dom.js";
import * as format from "./format.js";
import { badge, progressBar, transformLink, withNote } from "./parts.js";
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
    { title: "Tasks", key: (row) => row.tasks, cell: tasksCell },
    {
      title: "Read",
      style: "number",
      hint: "Elements and bytes from other stages",
      key: (row) => row.inputBytes,
      cell: (row) => volumeCell(row.inputElements, row.inputBytes),
    },
    {
      title: "Written",
      style: "number",
      hint: "Elements and bytes for other stages",
      key: (row) => row.outputBytes,
      cell: (row) => volumeCell(row.outputElements, row.outputBytes),
    },
    { title: "Spilled", style: "number", key: (row) => row.spilledBytes, cell: (row) => sizeCell(row.spilledBytes) },
    { title: "Task time", style: "number", key: (row) => row.taskMillis, cell: taskTimeCell },
    {
      title: "Skew",
      style: "number",
      hint: "The slowest task's time over the median task's",
      key: (row) => row.skew ?? 0,
      cell: skewCell,
    },
  ]);

/** @type {import("./job-page.js").TabMaker} */
export const watermarksTab = (api, query) =>
  stageTable(api.id, query, [
    {
      title: "Input watermark",
      style: "tight",
      key: (row) => watermarkOrder(row.inputWatermark),
      cell: (row) => watermarkCell(row.inputWatermark, row.now),
    },
    {
      title: "Output watermark",
      style: "tight",
      key: (row) => watermarkOrder(row.outputWatermark),
      cell: (row) => watermarkCell(row.outputWatermark, row.now),
    },
    { title: "Held back by", style: "wide", key: (row) => row.heldBy ?? "", cell: (row) => row.heldBy ?? format.NONE },
    { title: "Kept state", style: "number", key: (row) => row.stateBytes, cell: (row) => sizeCell(row.stateBytes) },
  ]);

/**
 * @param {string} jobId
 * @param {URLSearchParams} query
 * @param {Column[]} columns Those that follow the number, the name and the state.
 * @returns {import("./parts.js").Tab}
 */
function stageTable(jobId, query, columns) {
  /** @type {Table<Row>} */
  const table = new Table({
    noun: "stage",
    empty: "The job has not started.",
    filter: query.get("search") ?? "",
    text: (row) => `${row.id} ${row.name} ${row.state}`,
    columns: [
      { title: "#", style: "number", key: (row) => row.id, cell: (row) => String(row.id) },
      { title: "Stage", style: "wide", key: (row) => row.name, cell: (row) => nameCell(row, jobId) },
      { title: "State", key: (row) => row.state, cell: (row) => badge(row.state) },
      ...columns,
    ],
  });
  return {
    element: table.element,
    refresh({ stages, job, now }) {
      // Once a job has ended, its watermarks fall no further behind.
      const rows = stages.map((stage) => ({ ...stage, now: job.ended ?? now }));
      table.show(rows);
    },
  };
}

/**
 * @param {Row} row
 * @param {string} jobId
 */
function nameCell({ name, transformIds }, jobId) {
  const [firstTransformId] = transformIds;
  return firstTransformId ? transformLink(jobId, firstTransformId, name) : name;
}

/** @param {Row} row */
function tasksCell(row) {
  const failures = row.tasksFailed > 0 && h("span", { class: "bad" }, format.plural(row.tasksFailed, "failed attempt"));
  return withNote(progressBar(row.tasksDone, row.tasks, row.state), failures);
}

/** @param {Row} row */
function taskTimeCell(row) {
  return row.tasksDone > 0 ? format.duration(row.taskMillis) : format.NONE;
}

/** @param {number} bytes */
function sizeCell(bytes) {
  return bytes > 0 ? format.bytes(bytes) : format.NONE;
}

/**
 * @param {number} elements
 * @param {number} bytes
 */
function volumeCell(elements, bytes) {
  if (elements === 0 && bytes === 0) {
    return format.NONE;
  }
  return withNote(format.count(elements), format.bytes(bytes));
}

/** @param {Row} row */
function skewCell({ skew, slowestTaskMillis }) {
  if (skew === null) {
    return format.NONE;
  }
  const isHigh = skew >= HIGH_SKEW && slowestTaskMillis >= SLOW_TASK_MILLIS;
  const ratio = h("span", { class: isHigh && "warn" }, `${skew.toFixed(1)}×`);
  return withNote(ratio, `slowest ${format.duration(slowestTaskMillis)}`);
}

/**
 * A key to sort by, also for the watermarks that have a name and no time.
 * @param {import("./api.js").Watermark} mark
 */
function watermarkOrder(mark) {
  if (mark.time !== null) {
    return mark.time;
  }
  return mark.at === "start" ? -Infinity : Infinity;
}

/**
 * @param {import("./api.js").Watermark} mark
 * @param {number} now
 */
function watermarkCell(mark, now) {
  return withNote(format.watermark(mark), format.lag(mark, now));
}
