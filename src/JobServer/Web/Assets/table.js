// A table that filters, sorts, and draws one page of its rows at a time.
import { button, dataAt, h, patch, searchBox } from "./dom.js";
import * as format from "./format.js";

const PAGE_SIZE = 100;

/**
 * @template Row
 * @typedef {object} Column
 * @property {string} title
 * @property {(row: Row) => import("./dom.js").Child} cell
 * @property {(row: Row) => string | number} [key] What it sorts by.
 * @property {"number" | "wide" | "tight"} [style]
 * @property {string} [hint]
 */

/** @template Row */
export class Table {
  /** @type {Row[] | null} */
  #rows = null;
  #page = 0;
  #order = { column: -1, sign: 1 };
  #table = h("table");
  #range = h("span", { class: "quiet" });
  #previous = button("Previous", () => this.#turn(-1));
  #next = button("Next", () => this.#turn(1));
  #filter;
  #spec;

  /**
   * @param {{noun: string, columns: Column<Row>[], text: (row: Row) => string, empty: string, filter?: string,
   *   tools?: HTMLElement[]}} spec `text` is what the filter looks in.
   */
  constructor(spec) {
    this.#spec = spec;
    this.#filter = searchBox(`Filter ${spec.noun}s`, spec.filter);
    this.#filter.addEventListener("input", () => this.#turn(-this.#page));
    this.#table.addEventListener("click", (event) => {
      const column = dataAt(event, "column");
      if (column !== null) {
        this.#sortBy(Number(column));
      }
    });
    this.element = h(
      "section",
      { class: "card" },
      h("div", { class: "toolbar" }, this.#filter, ...(spec.tools ?? []), h("span", { class: "spacer" }), this.#range, this.#previous, this.#next),
      h("div", { class: "scroll" }, this.#table),
    );
    this.#draw();
  }

  /** @param {Row[]} rows */
  show(rows) {
    this.#rows = rows;
    this.#draw();
  }

  /** @param {number} pages */
  #turn(pages) {
    this.#page += pages;
    this.#draw();
  }

  /** @param {number} column */
  #sortBy(column) {
    const first = this.#spec.columns[column].style === "number" ? -1 : 1;
    this.#order = { column, sign: this.#order.column === column ? -this.#order.sign : first };
    this.#turn(-this.#page);
  }

  #matches() {
    const wanted = this.#filter.value.trim().toLowerCase();
    const rows = (this.#rows ?? []).filter((row) => this.#spec.text(row).toLowerCase().includes(wanted));
    const key = this.#spec.columns[this.#order.column]?.key;
    return key ? rows.sort((a, b) => this.#order.sign * (Number(key(a) > key(b)) - Number(key(a) < key(b)))) : rows;
  }

  #draw() {
    const { columns, noun, empty } = this.#spec;
    const rows = this.#matches();
    const pages = Math.ceil(rows.length / PAGE_SIZE);
    this.#page = Math.max(0, Math.min(this.#page, pages - 1));
    const first = this.#page * PAGE_SIZE;
    const shown = rows.slice(first, first + PAGE_SIZE);

    this.#range.textContent = (pages > 1 ? `${first + 1}–${first + shown.length} of ` : "") + format.plural(rows.length, noun);
    this.#previous.hidden = this.#next.hidden = pages <= 1;
    this.#previous.disabled = this.#page === 0;
    this.#next.disabled = this.#page >= pages - 1;

    const nothing = this.#rows === null ? "Loading…" : this.#rows.length > 0 ? "Nothing matches the filter." : empty;
    patch(this.#table, [
      h("thead", {}, h("tr", {}, ...columns.map((column, index) => this.#heading(column, index)))),
      h(
        "tbody",
        {},
        ...shown.map((row) => h("tr", {}, ...columns.map((column) => h("td", { class: column.style }, column.cell(row))))),
        shown.length === 0 && h("tr", {}, h("td", { class: "empty", colspan: columns.length }, nothing)),
      ),
    ]);
  }

  /**
   * @param {Column<Row>} column
   * @param {number} index
   */
  #heading(column, index) {
    const direction = this.#order.column === index && (this.#order.sign > 0 ? "ascending" : "descending");
    const title = column.key ? h("button", { type: "button", "data-column": index }, column.title) : column.title;
    return h("th", { scope: "col", class: column.style, title: column.hint, "aria-sort": direction }, title);
  }
}
