// A job's messages. The server does the searching, and the page holds only a window of what it finds.
import { button, h, searchBox } from "./dom.js";
import * as format from "./format.js";
import { jobLink } from "./parts.js";

const PAGE_LINES = 500;
const MAX_LINES = 2000;
const FOLDED_LINES = 6;
const TYPING_MILLIS = 200;
const LEVELS = { debug: "All levels", info: "Info and above", warning: "Warnings and errors", error: "Errors" };

export class LogsTab {
  #api;
  #search;
  #level = h("select", { "aria-label": "Level" }, ...Object.entries(LEVELS).map(([value, label]) => h("option", { value }, label)));
  #note = h("span", { class: "quiet", role: "status" });
  #earlier = button("Show earlier lines", () => this.#run(() => this.#readEarlier()), { hidden: true });
  #lines = h("ol");
  #scroller = h("div", { class: "log", tabindex: 0, role: "region", "aria-label": "Log" }, this.#earlier, this.#lines);
  /** @type {number | null} Where to read on, or null to begin again with the newest lines. */
  #next = null;
  #dropped = false;
  /** Reads happen one after another, so that their lines stay in order. */
  #queue = Promise.resolve();

  /**
   * @param {import("./api.js").JobApi} api
   * @param {string} search
   */
  constructor(api, search) {
    this.#api = api;
    this.#search = searchBox("Search text and transforms", search);
    let timer = 0;
    const restart = () => {
      clearTimeout(timer);
      timer = window.setTimeout(() => this.#run(() => this.#readNewer(true)), TYPING_MILLIS);
    };
    this.#search.addEventListener("input", restart);
    this.#level.addEventListener("change", restart);
    const toolbar = h("div", { class: "toolbar" }, this.#search, this.#level, h("span", { class: "spacer" }), this.#note);
    this.element = h("section", { class: "card fill" }, toolbar, this.#scroller);
  }

  refresh() {
    const read = this.#queue.then(() => this.#readNewer(false));
    this.#queue = read.catch(() => {});
    return read;
  }

  /** @param {() => Promise<void>} read */
  #run(read) {
    this.#queue = this.#queue.then(read).catch((error) => {
      this.#note.textContent = error.message;
    });
  }

  /** @param {Record<string, string>} range */
  #read(range) {
    return this.#api.logs({ search: this.#search.value, level: this.#level.value, limit: String(PAGE_LINES), ...range });
  }

  /**
   * @param {boolean} afresh
   * @returns {Promise<void>}
   */
  async #readNewer(afresh) {
    const after = afresh ? null : this.#next;
    const page = await this.#read(after === null ? {} : { after: String(after), limit: String(MAX_LINES) });
    const { scrollTop, scrollHeight, clientHeight } = this.#scroller;
    const following = after === null || scrollTop + clientHeight >= scrollHeight - 40;
    if (after === null) {
      this.#lines.replaceChildren();
      this.#earlier.hidden = !page.more;
      this.#dropped = page.dropped;
    } else if (page.more && following) {
      return this.#readNewer(true);
    } else if (!following && this.#lines.childElementCount >= MAX_LINES) {
      // What someone is reading stays put. New lines wait on the server until they scroll to the end.
      this.#scroller.addEventListener("scrollend", this.#resume, { once: true });
      return undefined;
    }

    this.#next = page.next;
    this.#lines.append(...page.lines.map((line) => this.#row(line)));
    if (following && page.lines.length > 0) {
      const surplus = [...this.#lines.children].slice(0, -MAX_LINES);
      surplus.forEach((row) => row.remove());
      this.#earlier.hidden &&= surplus.length === 0;
      this.#scroller.scrollTop = this.#scroller.scrollHeight;
    }
    return this.#count();
  }

  #resume = () => this.#run(() => this.#readNewer(false));

  async #readEarlier() {
    const first = /** @type {HTMLLIElement} */ (this.#lines.firstElementChild);
    const page = await this.#read({ before: String(first.value) });
    this.#lines.prepend(...page.lines.map((line) => this.#row(line)));
    this.#earlier.hidden = !page.more;
    first.scrollIntoView({ block: "center" });
    this.#count();
  }

  #count() {
    const text = format.plural(this.#lines.childElementCount, "line") + (this.#dropped ? ". The oldest were dropped (--max-log-lines)." : "");
    if (this.#note.textContent !== text) {
      this.#note.textContent = text;
    }
  }

  /** @param {import("./api.js").LogLine} line */
  #row({ number, time, level, source, transform, transformId, text }) {
    const origin = transform && transformId ? h("a", { href: jobLink(this.#api.id, "graph", { transform: transformId }), title: transform }, transform) : source;
    return h(
      "li",
      { value: number, "data-level": level },
      h("time", {}, format.time(time, true)),
      h("b", {}, level),
      h("span", { class: "origin" }, origin),
      message(text.trimEnd(), this.#search.value),
    );
  }
}

/**
 * A stack trace is folded to its first line, unless it was searched for.
 * @param {string} text
 * @param {string} search
 */
function message(text, search) {
  const [first, ...rest] = text.split("\n");
  return search || rest.length < FOLDED_LINES
    ? h("pre", {}, ...highlight(text, search))
    : h("details", {}, h("summary", {}, first, h("span", { class: "quiet" }, ` and ${format.plural(rest.length, "more line")}`)), h("pre", {}, rest.join("\n")));
}

/**
 * @param {string} text
 * @param {string} search
 */
function highlight(text, search) {
  const pattern = new RegExp(`(${search.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&")})`, "i");
  const pieces = search ? text.split(pattern) : [];
  return pieces.length === 0 || pieces.length > 200 ? [text] : pieces.map((piece, index) => (index % 2 === 1 ? h("mark", {}, piece) : piece));
}
