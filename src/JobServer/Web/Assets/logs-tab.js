// A job's messages. The server does the searching, and the page holds only a window of what it finds.
import { button, h, searchBox } from "./dom.js";
import * as format from "./format.js";
import { transformLink } from "./parts.js";

const PAGE_LINES = 500;
const MAX_LINES = 2000;

/** A message with this many lines after its first is folded. */
const MIN_FOLDED_LINES = 6;

/** A search for one letter could otherwise make thousands of elements of one message. */
const MAX_HIGHLIGHT_PIECES = 200;

/** The search starts once typing has paused for this long. */
const TYPING_PAUSE_MILLIS = 200;

/** A reader who is this near to the end is following the log. */
const FOLLOW_PIXELS = 40;

const LEVELS = { debug: "All levels", info: "Info and above", warning: "Warnings and errors", error: "Errors" };

export class LogsTab {
  #api;
  #search;
  #level = levelMenu();
  #note = h("span", { class: "quiet", role: "status" });
  #earlier = button("Show earlier lines", () => this.#enqueueAndReport(() => this.#readEarlier()), { hidden: true });
  #lines = h("ol");
  #scroller = h("div", { class: "log", tabindex: 0, role: "region", "aria-label": "Log" }, this.#earlier, this.#lines);
  /** @type {number | null} Where to read on, or null to begin again with the newest lines. */
  #next = null;
  #oldestWereDropped = false;
  #searchTimer = 0;
  /** Reads happen one after another, so that their lines stay in order. */
  #queue = Promise.resolve();

  /**
   * @param {import("./api.js").JobApi} api
   * @param {string} search
   */
  constructor(api, search) {
    this.#api = api;
    this.#search = searchBox("Search text and transforms", search);
    this.#search.addEventListener("input", () => this.#searchAfterPause());
    this.#level.addEventListener("change", () => this.#searchAfterPause());
    const toolbar = h(
      "div",
      { class: "toolbar" },
      this.#search,
      this.#level,
      h("span", { class: "spacer" }),
      this.#note,
    );
    this.element = h("section", { class: "card fill" }, toolbar, this.#scroller);
  }

  refresh() {
    return this.#enqueue(() => this.#readNewer());
  }

  /** @param {() => Promise<void>} read */
  #enqueue(read) {
    const result = this.#queue.then(read);

    // The caller gets the failure, and later reads still run.
    this.#queue = result.catch(() => {});
    return result;
  }

  /**
   * For a read that the reader asked for, whose failure no poll would report.
   * @param {() => Promise<void>} read
   */
  #enqueueAndReport(read) {
    this.#enqueue(read).catch((e) => {
      this.#note.textContent = e.message;
    });
  }

  #searchAfterPause() {
    clearTimeout(this.#searchTimer);
    const search = () => this.#enqueueAndReport(() => this.#readNewest());
    this.#searchTimer = window.setTimeout(search, TYPING_PAUSE_MILLIS);
  }

  /** @param {Record<string, string>} range */
  #read(range) {
    return this.#api.logs({
      search: this.#search.value,
      level: this.#level.value,
      limit: String(PAGE_LINES),
      ...range,
    });
  }

  /** Replaces all that is shown with the newest lines. */
  async #readNewest() {
    const page = await this.#read({});
    this.#lines.replaceChildren();
    this.#earlier.hidden = !page.more;
    this.#oldestWereDropped = page.dropped;
    this.#append(page, true);
  }

  /** Adds the lines that have come since the last read. */
  async #readNewer() {
    if (this.#next === null) {
      await this.#readNewest();
      return;
    }

    const page = await this.#read({ after: String(this.#next), limit: String(MAX_LINES) });
    const { scrollTop, scrollHeight, clientHeight } = this.#scroller;
    const isFollowing = scrollTop + clientHeight >= scrollHeight - FOLLOW_PIXELS;
    if (isFollowing && page.more) {
      // More lines have come than the page holds, so it skips to the end.
      await this.#readNewest();
    } else if (!isFollowing && this.#lines.childElementCount >= MAX_LINES) {
      // What someone is reading stays put. New lines wait on the server until they scroll to the end.
      this.#scroller.addEventListener("scrollend", this.#onScrollEnd, { once: true });
    } else {
      this.#append(page, isFollowing);
    }
  }

  /** This is a field, so that adding it as a listener again has no effect. */
  #onScrollEnd = () => this.#enqueueAndReport(() => this.#readNewer());

  /**
   * @param {import("./api.js").LogPage} page
   * @param {boolean} isFollowing Whether to scroll to the end, and drop the oldest lines if there are too many.
   */
  #append(page, isFollowing) {
    this.#next = page.next;
    this.#lines.append(...page.lines.map((line) => this.#row(line)));
    if (isFollowing && page.lines.length > 0) {
      while (this.#lines.childElementCount > MAX_LINES) {
        this.#lines.firstElementChild?.remove();
        this.#earlier.hidden = false;
      }
      this.#scroller.scrollTop = this.#scroller.scrollHeight;
    }
    this.#showCount();
  }

  async #readEarlier() {
    // A row's value is the number of its line.
    const firstRow = /** @type {HTMLLIElement} */ (this.#lines.firstElementChild);
    const page = await this.#read({ before: String(firstRow.value) });
    this.#lines.prepend(...page.lines.map((line) => this.#row(line)));
    this.#earlier.hidden = !page.more;
    firstRow.scrollIntoView({ block: "center" });
    this.#showCount();
  }

  #showCount() {
    let text = format.plural(this.#lines.childElementCount, "line");
    if (this.#oldestWereDropped) {
      text += ". The oldest were dropped (--max-log-lines).";
    }

    // A screen reader may announce every write to a status element.
    if (this.#note.textContent !== text) {
      this.#note.textContent = text;
    }
  }

  /** @param {import("./api.js").LogLine} line */
  #row(line) {
    return h(
      "li",
      { value: line.number, "data-level": line.level },
      h("time", {}, format.time(line.time, true)),
      h("b", {}, line.level),
      h("span", { class: "origin" }, this.#origin(line)),
      message(line.text.trimEnd(), this.#search.value),
    );
  }

  /** @param {import("./api.js").LogLine} line */
  #origin({ source, transform, transformId }) {
    if (!transform || !transformId) {
      return source;
    }

    // The column is narrow, so the whole name is in a tooltip.
    const link = transformLink(this.#api.id, transformId, transform);
    link.title = transform;
    return link;
  }
}

function levelMenu() {
  const options = Object.entries(LEVELS).map(([value, label]) => h("option", { value }, label));
  return h("select", { "aria-label": "Level" }, ...options);
}

/**
 * A stack trace is folded to its first line, unless it was searched for.
 * @param {string} text
 * @param {string} search
 */
function message(text, search) {
  if (search) {
    return h("pre", {}, ...highlight(text, search));
  }
  const [firstLine, ...otherLines] = text.split("\n");
  if (otherLines.length < MIN_FOLDED_LINES) {
    return h("pre", {}, text);
  }
  const hint = h("span", { class: "quiet" }, ` and ${format.plural(otherLines.length, "more line")}`);
  return h("details", {}, h("summary", {}, firstLine, hint), h("pre", {}, otherLines.join("\n")));
}

/**
 * @param {string} text
 * @param {string} search
 */
function highlight(text, search) {
  const escaped = search.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&");

  // With a group in the pattern, split() keeps the matches, at the odd indexes.
  const pieces = text.split(new RegExp(`(${escaped})`, "i"));
  if (pieces.length > MAX_HIGHLIGHT_PIECES) {
    return [text];
  }
  return pieces.map((piece, index) => (index % 2 === 1 ? h("mark", {}, piece) : piece));
}
