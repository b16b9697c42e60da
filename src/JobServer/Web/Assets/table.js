// A table that filters, sorts, and draws one page of its rows at a time.
import { button, dataAt, h, patch, searchBox } from "./dom.js";
import * as format from "./format.js";

const PAGE_SIZE = 100;

/**
 * @template Row
 * @typedef {object} Column
 * @property {string} title
 * @property {(row: Row) => import("./dom.js").Child} cell
 * @property {(row: Row) => string | number} [key] What it sorts by. Without this it cannot be sorted.
 * @property {"number" | "wide" | "tight"} [style]
 * @property {string} [hint] The heading's tooltip.
 */

/**
 * @template Row
 * @typedef {object} TableSpec
 * @property {string} noun What one row is, such as "job".
 * @property {Column<Row>[]} columns
 * @property {(row: Row) => string} text What the filter looks in.
 * @property {string} empty Is shown if there are no rows at all.
 * @property {string} [filter] What the filter starts with.
 * @property {HTMLElement[]} [tools] Further controls for the toolbar.
 */

/** @template Row */
export class Table {
  /** @type {?Row[]} Null until the first rows have loaded. */
  #rows = null;
  #page = 0;
  /** @type {?Column<Row>} Null leaves the rows in the order they came in. */
  #sortColumn = null;
  #ascending = true;
  #table = h("table");
  #range = h("span", { class: "quiet" });
  #previous = button("Previous", () => this.#showPage(this.#page - 1));
  #next = button("Next", () => this.#showPage(this.#page + 1));
  #filter;
  #spec;

  /** @param {TableSpec<Row>} spec */
  constructor(spec) {
    this.#spec = spec;
    this.#filter = searchBox(`Filter ${spec.noun}s`, spec.filter);
    this.#filter.addEventListener("input", () => this.#showPage(0));
    this.#table.addEventListener("click", (event) => {
      const index = dataAt(event, "column");
      if (index !== null) {
        this.#sortBy(spec.columns[Number(index)]);
      }
    });
    this.element = h(
      "section",
      { class: "card" },
      h(
        "div",
        { class: "toolbar" },
        this.#filter,
        ...(spec.tools ?? []),
        h("span", { class: "spacer" }),
        this.#range,
        this.#previous,
        this.#next,
      ),
      h("div", { class: "scroll" }, this.#table),
    );
    this.#draw();
  }

  /** @param {Row[]} rows */
  show(rows) {
    this.#rows = rows;
    this.#draw();
  }

  /** @param {number} page */
  #showPage(page) {
    this.#page = page;
    this.#draw();
  }

  /**
   * Numbers start with the largest, since those are what one looks for. A second click reverses the order.
   * @param {Column<Row>} column
   */
  #sortBy(column) {
    this.#ascending = column === this.#sortColumn ? !this.#ascending : column.style !== "number";
    this.#sortColumn = column;
    this.#showPage(0);
  }

  #filteredAndSortedRows() {
    const wanted = this.#filter.value.trim().toLowerCase();
    const rows = (this.#rows ?? []).filter((row) => this.#spec.text(row).toLowerCase().includes(wanted));
    const key = this.#sortColumn?.key;
    if (key) {
      const sign = this.#ascending ? 1 : -1;
      rows.sort((a, b) => sign * compare(key(a), key(b)));
    }
    return rows;
  }

  #draw() {
    const { columns, noun } = this.#spec;
    const rows = this.#filteredAndSortedRows();

    // A refresh may have left fewer pages than there were.
    const pageCount = Math.ceil(rows.length / PAGE_SIZE);
    this.#page = Math.max(0, Math.min(this.#page, pageCount - 1));
    const first = this.#page * PAGE_SIZE;
    const shown = rows.slice(first, first + PAGE_SIZE);

    const isPaged = pageCount > 1;
    const total = format.plural(rows.length, noun);
    this.#range.textContent = isPaged ? `${first + 1}–${first + shown.length} of ${total}` : total;
    this.#previous.hidden = !isPaged;
    this.#next.hidden = !isPaged;
    this.#previous.disabled = this.#page === 0;
    this.#next.disabled = this.#page >= pageCount - 1;

    const headings = columns.map((column, index) => this.#heading(column, index));
    const body = shown.map((row) => this.#row(row));
    if (body.length === 0) {
      body.push(h("tr", {}, h("td", { class: "empty", colspan: columns.length }, this.#whyEmpty())));
    }
    patch(this.#table, [h("thead", {}, h("tr", {}, ...headings)), h("tbody", {}, ...body)]);
  }

  /**
   * @param {Column<Row>} column
   * @param {number} index
   */
  #heading(column, index) {
    const direction = this.#ascending ? "ascending" : "descending";
    const sort = column === this.#sortColumn && direction;
    const title = column.key ? h("button", { type: "button", "data-column": index }, column.title) : column.title;
    return h("th", { scope: "col", class: column.style, title: column.hint, "aria-sort": sort }, title);
  }

  /** @param {Row} row */
  #row(row) {
    const cells = this.#spec.columns.map((column) => h("td", { class: column.style }, column.cell(row)));
    return h("tr", {}, ...cells);
  }

  #whyEmpty() {
    if (this.#rows === null) {
      return "Loading…";
    }
    return this.#rows.length > 0 ? "Nothing matches the filter." : this.#spec.empty;
  }
}

/**
 * @param {string | number} a
 * @param {string | number} b
 */
function compare(a, b) {
  if (a === b) {
    return 0;
  }
  return a < b ? -1 : 1;
}
