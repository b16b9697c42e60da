// One job: its heading, its error, the buttons that stop it, and its tabs.
import { jobApi } from "./api.js";
import { button, h, patch } from "./dom.js";
import * as format from "./format.js";
import { GraphTab } from "./graph-tab.js";
import { LogsTab } from "./logs-tab.js";
import { metricsTab } from "./metrics-tab.js";
import { optionsTab } from "./options-tab.js";
import { badge, factList, headway, jobLink } from "./parts.js";
import { stagesTab, watermarksTab } from "./stage-tabs.js";

/**
 * @typedef {import("./api.js").Detail} Detail
 * @typedef {(api: import("./api.js").JobApi, query: URLSearchParams) => import("./parts.js").Tab} TabMaker
 */

/** @type {Map<string, TabMaker>} */
const TABS = new Map([
  ["graph", /** @type {TabMaker} */ ((api, query) => new GraphTab(api, query.get("transform")))],
  ["stages", stagesTab],
  ["watermarks", watermarksTab],
  ["metrics", metricsTab],
  ["logs", (api, query) => new LogsTab(api, query.get("search") ?? "")],
  ["options", optionsTab],
]);

const QUESTIONS = {
  cancel: { title: "Cancel", effect: "It stops at once, and work that is under way is lost." },
  drain: { title: "Drain", effect: "Its sources stop and its windows close. It ends when it has processed what it has read." },
};

export class JobPage {
  #api;
  #poll;
  /** @type {Map<string, import("./parts.js").Tab>} */
  #tabs = new Map();
  #current = "graph";
  /** @type {Detail | null} */
  #detail = null;
  /** @type {import("./parts.js").Tab | undefined} The tab that has shown the job's end, and has nothing more to ask. */
  #settled;
  #title = h("div", { class: "title" });
  #sparkLink = h("a", { class: "button", target: "_blank", rel: "noopener noreferrer", hidden: true }, "Spark UI ↗");
  #drain = button("Drain", () => this.#confirm("drain"), { hidden: true });
  #cancel = button("Cancel", () => this.#confirm("cancel"), { class: "danger", hidden: true });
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
  open(name, query) {
    this.#current = name && TABS.has(name) ? name : "graph";
    if (query.size > 0 || !this.#tabs.has(this.#current)) {
      const tab = /** @type {TabMaker} */ (TABS.get(this.#current))(this.#api, query);
      this.#tabs.get(this.#current)?.element.remove();
      this.#tabs.set(this.#current, tab);
      this.#body.append(tab.element);
    }
    this.#tabs.forEach((tab, each) => (tab.element.hidden = each !== this.#current));
    this.#settled = undefined;
    patch(this.#nav, [...TABS.keys()].map((each) => h("a", { href: jobLink(this.id, each), "aria-current": each === this.#current && "page" }, each)));
  }

  async refresh() {
    const detail = this.#detail?.job.ended ? this.#detail : await this.#api.detail();
    const tab = this.#tabs.get(this.#current);
    if (tab !== this.#settled && this.element.isConnected) {
      this.#draw((this.#detail = detail));
      await tab?.refresh(detail);
      this.#settled = detail.job.ended === null ? undefined : tab;
    }
  }

  /** @param {Detail} detail */
  #draw(detail) {
    const { job, now, checkpoint } = detail;
    const live = job.ended === null;
    document.title = `${job.name} · ${job.state.toLowerCase()} · beam-job-server`;
    patch(this.#title, [h("a", { href: "#/" }, "Jobs"), h("h1", { title: job.name }, job.name || job.id), badge(job.state)]);

    this.#sparkLink.hidden = !/^https?:\/\//.test(detail.engineUi ?? "");
    this.#sparkLink.href = this.#sparkLink.hidden ? "#" : String(detail.engineUi);
    this.#cancel.hidden = !live || job.state === "CANCELLING";
    this.#drain.hidden = this.#cancel.hidden || !detail.streaming || job.state === "DRAINING";

    const tasks = job.tasks?.stages ? job.tasks : null;
    patch(this.#summary, [
      factList([
        ["Type", detail.streaming ? "Streaming" : "Batch"],
        ["Engine", detail.engine],
        ["Submitted", format.time(job.submitted)],
        ["Time", format.elapsed(job, now)],
        headway(job, now),
        ["Tasks", tasks && `${format.count(tasks.done)} of ${format.count(tasks.total)} done`],
        ["Rounds", detail.streaming && format.number(detail.rounds)],
        ["Checkpoint", checkpoint && `${live ? `${format.duration(now - checkpoint.time)} ago` : format.time(checkpoint.time)} · ${format.bytes(checkpoint.bytes)}`],
        ["Id", h("code", {}, job.id)],
      ]),
      job.error && this.#failure(job.error),
    ]);
  }

  /** @param {import("./api.js").Failure} error */
  #failure({ transform, transformId, cause, message }) {
    const link = transform && transformId && h("a", { href: jobLink(this.id, "graph", { transform: transformId }) }, transform);
    return h(
      "section",
      { class: "failure" },
      h("h2", {}, link ? "Failed in " : "Failed", link),
      h("code", {}, cause),
      cause !== message.trim() && h("details", {}, h("summary", {}, "The whole error"), h("pre", { tabindex: 0 }, message)),
    );
  }

  /** @param {"cancel" | "drain"} action */
  #confirm(action) {
    const { title, effect } = QUESTIONS[action];
    const problem = h("p", { class: "bad", role: "alert" });
    const agree = async () => {
      try {
        await this.#api.ask(action);
        dialog.close();
        this.#poll();
      } catch (error) {
        problem.textContent = /** @type {Error} */ (error).message;
      }
    };
    const choices = [button("Keep running", () => dialog.close()), button(`${title} job`, agree, { class: action === "cancel" ? "primary danger" : "primary" })];
    /** @type {HTMLDialogElement} */
    const dialog = h(
      "dialog",
      { class: "card", "aria-labelledby": "question" },
      h("h2", { id: "question" }, `${title} ${this.#detail?.job.name}?`),
      h("p", {}, effect),
      problem,
      h("div", { class: "choices" }, ...choices),
    );
    dialog.addEventListener("close", () => dialog.remove());
    this.element.append(dialog);
    dialog.showModal();
  }
}
