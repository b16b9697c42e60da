// The first page: counts of jobs by state, and the table of all jobs.
import { getJobs } from "./api.js";
import { h, patch } from "./dom.js";
import * as format from "./format.js";
import { badge, jobProgress, jobLink, withNote } from "./parts.js";
import { Table } from "./table.js";

/** @typedef {import("./api.js").Job} Job */

/** @returns {import("./app.js").Page} */
export function jobListPage() {
  // This is the server's clock, since the reader's may differ from it.
  let now = 0;
  const tiles = h("div", { class: "tiles" });
  /** @type {Table<Job>} */
  const table = new Table({
    noun: "job",
    empty: "No jobs yet. Submit a pipeline with --runner=PortableRunner and --job_endpoint.",
    text: (job) => `${job.name} ${job.id} ${job.state}`,
    columns: [
      { title: "Job", style: "wide", key: (job) => job.name, cell: nameCell },
      { title: "State", key: (job) => job.state, cell: (job) => badge(job.state) },
      { title: "Progress", style: "wide", cell: (job) => progressCell(job, now) },
      { title: "Submitted", style: "number", key: (job) => job.submitted, cell: (job) => format.time(job.submitted) },
      {
        title: "Time",
        style: "number",
        key: (job) => runningMillis(job, now),
        cell: (job) => format.elapsed(job, now),
      },
    ],
  });
  document.title = "Jobs · beam-job-server";
  return {
    element: h("div", { class: "page" }, h("h1", {}, "Jobs"), tiles, table.element),
    async refresh() {
      const list = await getJobs();
      now = list.now;
      patch(tiles, [
        tile("Running", list.jobs, ["RUNNING", "DRAINING", "CANCELLING"]),
        tile("Waiting", list.jobs, ["STARTING", "STOPPED"]),
        tile("Done", list.jobs, ["DONE", "DRAINED", "UPDATED"]),
        tile("Failed", list.jobs, ["FAILED"]),
        tile("Cancelled", list.jobs, ["CANCELLED"]),
      ]);

      // A streaming job that has run for weeks stays above the batch jobs that came after it.
      const live = list.jobs.filter((job) => job.ended === null);
      const ended = list.jobs.filter((job) => job.ended !== null);
      table.show([...live, ...ended]);
    },
  };
}

/** @param {Job} job */
function nameCell(job) {
  const link = h("a", { href: jobLink(job.id) }, job.name || job.id);
  return withNote(link, job.id);
}

/**
 * @param {Job} job
 * @param {number} now
 */
function runningMillis(job, now) {
  if (job.started === null) {
    return 0;
  }
  return (job.ended ?? now) - job.started;
}

/**
 * @param {string} title
 * @param {Job[]} jobs
 * @param {string[]} states Those that it counts. The first gives its colour, unless the count is 0.
 */
function tile(title, jobs, states) {
  const count = jobs.filter((job) => states.includes(job.state)).length;
  return h(
    "div",
    { class: "card tile", "data-state": count > 0 && states[0] },
    h("span", {}, title),
    h("strong", {}, format.number(count)),
  );
}

/**
 * @param {Job} job
 * @param {number} now
 */
function progressCell(job, now) {
  if (job.error) {
    return h("span", { class: "bad clamp", title: job.error.cause }, job.error.cause);
  }
  const [measureName, measure] = jobProgress(job, now);
  return measure && withNote(measure, measureName.toLowerCase());
}
