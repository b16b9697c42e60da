// One job: its heading, its error, the buttons that stop it, and its tabs.
import { jobApi } from "./api.js";
import { button, h, patch } from "./dom.js";
import * as format from "./format.js";
import { GraphTab } from "./graph-tab.js";
import { LogsTab } from "./logs-tab.js";
import { metricsTab } from "./metrics-tab.js";
import { optionsTab } from "./options-tab.js";
import { badge, factList, jobLink, jobProgress, transformLink } from "./parts.js";
import { stagesTab, watermarksTab } from "./stage-tabs.js";

/**
 * @typedef {import("./api.js").Detail} Detail
 * @typedef {import("./parts.js").Tab} Tab
 * @typedef {(api: import("./api.js").JobApi, query: URLSearchParams) => Tab} TabMaker
 */

/** @type {Map<string, TabMaker>} By the name that the address and the navigation bar use. */
const TAB_MAKERS = new Map([
  ["graph", /** @type {TabMaker} */ ((api, query) => new GraphTab(api, query.get("transform")))],
  ["stages", stagesTab],
  ["watermarks", watermarksTab],
  ["metrics", metricsTab],
  ["logs", (api, query) => new LogsTab(api, query.get("search") ?? "")],
  ["options", optionsTab],
]);

const STOP_ACTIONS = {
  cancel: { title: "Cancel", effect: "It stops at once, and work that is under way is lost." },
  drain: {
    title: "Drain",
    effect: "Its sources stop and its windows close. It ends when it has processed what it has read.",
  },
};

export class JobPage {
  #api;
  #poll;
  /** @type {Map<string, Tab>} */
  #tabs = new Map();
  #currentName = "graph";
  /** @type {Detail | null} */
  #detail = null;
  /** @type {Tab | undefined} The tab that has shown the job's end, and so needs no more refreshing. */
  #finishedTab;
  #title = h("div", { class: "title" });
  #sparkLink = h("a", { class: "button", target: "_blank", rel: "noopener noreferrer", hidden: true }, "Spark UI ↗");
  #drain = button("Drain", () => this.#confirmStop("drain"), { hidden: true });
  #cancel = button("Cancel", () => this.#confirmStop("cancel"), { class: "danger", hidden: true });
  #summary = h("div", { class: "summary" });
  #nav = h("nav", { class: "tabs", "aria-label": "Views of the job" });
  #body = h("div", { class: "tab" });

  /**
   * @param {string} id
   * @param {() => unknown} poll Asks for a refresh.
   */
  constructor(id, poll) {
    this.id = id;
    this.#api = jobApi(id);
    this.#poll = poll;
    const heading = h("div", { class: "heading" }, this.#title, this.#sparkLink, this.#drain, this.#cancel);
    this.element = h("div", { class: "page" }, heading, this.#summary, this.#nav, this.#body);
  }

  /**
   * A tab keeps its folds, filters and place, unless the address asks for others.
   * @param {string | undefined} name
   * @param {URLSearchParams} query
   */
  openTab(name, query) {
    this.#currentName = name && TAB_MAKERS.has(name) ? name : "graph";
    if (query.size > 0 || !this.#tabs.has(this.#currentName)) {
      this.#replaceTab(this.#currentName, query);
    }
    for (const [tabName, tab] of this.#tabs) {
      tab.element.hidden = tabName !== this.#currentName;
    }
    this.#finishedTab = undefined;
    this.#drawNavigation();
  }

  async refresh() {
    // A job that has ended no longer changes.
    const detail = this.#detail?.job.ended ? this.#detail : await this.#api.detail();
    const tab = this.#tabs.get(this.#currentName);
    const readerHasLeft = !this.element.isConnected;
    if (tab === this.#finishedTab || readerHasLeft) {
      return;
    }

    this.#detail = detail;
    this.#drawHeading(detail);
    this.#drawSummary(detail);
    await tab?.refresh(detail);
    this.#finishedTab = detail.job.ended === null ? undefined : tab;
  }

  /**
   * @param {string} name
   * @param {URLSearchParams} query
   */
  #replaceTab(name, query) {
    const makeTab = /** @type {TabMaker} */ (TAB_MAKERS.get(name));
    const tab = makeTab(this.#api, query);
    this.#tabs.get(name)?.element.remove();
    this.#tabs.set(name, tab);
    this.#body.append(tab.element);
  }

  #drawNavigation() {
    const links = [];
    for (const name of TAB_MAKERS.keys()) {
      const isCurrent = name === this.#currentName;
      links.push(h("a", { href: jobLink(this.id, name), "aria-current": isCurrent && "page" }, name));
    }
    patch(this.#nav, links);
  }

  /** @param {Detail} detail */
  #drawHeading({ job, streaming, engineUi }) {
    document.title = `${job.name} · ${job.state.toLowerCase()} · beam-job-server`;
    patch(this.#title, [
      h("a", { href: "#/" }, "Jobs"),
      h("h1", { title: job.name }, job.name || job.id),
      badge(job.state),
    ]);

    // A job's own settings can choose this address, so its scheme is checked here as well as on the server.
    const hasSparkUi = engineUi !== null && /^https?:\/\//.test(engineUi);
    this.#sparkLink.hidden = !hasSparkUi;
    this.#sparkLink.href = hasSparkUi ? engineUi : "#";

    const canCancel = job.ended === null && job.state !== "CANCELLING";
    const canDrain = canCancel && streaming && job.state !== "DRAINING";
    this.#cancel.hidden = !canCancel;
    this.#drain.hidden = !canDrain;
  }

  /** @param {Detail} detail */
  #drawSummary(detail) {
    const { job, now } = detail;
    const facts = factList([
      ["Type", detail.streaming ? "Streaming" : "Batch"],
      ["Engine", detail.engine],
      ["Submitted", format.time(job.submitted)],
      ["Time", format.elapsed(job, now)],
      jobProgress(job, now),
      ["Tasks", describeTasks(job)],
      ["Rounds", detail.streaming && format.number(detail.rounds)],
      ["Retrying", job.ended === null && detail.retriesInARow > 0 && `${detail.retriesInARow} in a row. The logs say why.`],
      ["Checkpoint", describeCheckpoint(detail)],
      ["Id", h("code", {}, job.id)],
    ]);
    patch(this.#summary, [facts, job.error && this.#failureSection(job.error)]);
  }

  /** @param {import("./api.js").Failure} error */
  #failureSection({ transform, transformId, cause, message }) {
    const heading =
      transform && transformId ? ["Failed in ", transformLink(this.id, transformId, transform)] : ["Failed"];
    const section = h("section", { class: "failure" }, h("h2", {}, ...heading), h("code", {}, cause));
    if (cause !== message.trim()) {
      section.append(h("details", {}, h("summary", {}, "The whole error"), h("pre", { tabindex: 0 }, message)));
    }
    return section;
  }

  /**
   * Asks before stopping the job. The safe answer comes first, so that it has the focus.
   * @param {"cancel" | "drain"} action
   */
  #confirmStop(action) {
    const { title, effect } = STOP_ACTIONS[action];
    const dialog = h("dialog", { class: "card", "aria-labelledby": "question" });
    const problem = h("p", { class: "bad", role: "alert" });
    const stopJob = async () => {
      try {
        await this.#api.stop(action);
        dialog.close();
        this.#poll();
      } catch (e) {
        problem.textContent = /** @type {Error} */ (e).message;
      }
    };
    const keepButton = button("Keep running", () => dialog.close());
    const stopButton = button(`${title} job`, stopJob, { class: action === "cancel" ? "primary danger" : "primary" });
    dialog.append(
      h("h2", { id: "question" }, `${title} ${this.#detail?.job.name}?`),
      h("p", {}, effect),
      problem,
      h("div", { class: "choices" }, keepButton, stopButton),
    );
    dialog.addEventListener("close", () => dialog.remove());
    this.element.append(dialog);
    dialog.showModal();
  }
}

/** @param {import("./api.js").Job} job */
function describeTasks({ tasks }) {
  if (!tasks || tasks.stages === 0) {
    return null;
  }
  return `${format.count(tasks.done)} of ${format.count(tasks.total)} done`;
}

/**
 * For a live job it gives the checkpoint's age, which is how much work a restart would repeat.
 * @param {Detail} detail
 */
function describeCheckpoint({ checkpoint, job, now }) {
  if (!checkpoint) {
    return null;
  }
  const when = job.ended === null ? `${format.duration(now - checkpoint.time)} ago` : format.time(checkpoint.time);
  return `${when} · ${format.bytes(checkpoint.bytes)}`;
}
