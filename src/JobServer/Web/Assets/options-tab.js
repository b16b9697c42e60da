// The table of a job's pipeline options. The server has masked the secrets among them.
import { h } from "./dom.js";
import { Table } from "./table.js";

/** @type {import("./job-page.js").TabMaker} */
export function optionsTab(api) {
  let loaded = false;
  /** @type {Table<[string, string]>} */
  const table = new Table({
    noun: "option",
    empty: "The job has no options.",
    text: (option) => option.join(" "),
    columns: [
      { title: "Option", style: "tight", key: ([name]) => name, cell: ([name]) => name },
      { title: "Value", style: "wide", cell: ([, value]) => h("code", {}, value) },
    ],
  });
  return {
    element: table.element,
    async refresh() {
      // Options never change.
      if (loaded) {
        return;
      }
      const { options } = await api.options();
      const entries = Object.entries(options).filter(([, value]) => value !== null);
      table.show(entries.map(([name, value]) => [name, asText(value)]));
      loaded = true;
    },
  };
}

/** @param {unknown} value */
function asText(value) {
  return typeof value === "string" ? value : JSON.stringify(value);
}
