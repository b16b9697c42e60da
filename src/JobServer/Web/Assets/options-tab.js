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
      if (!loaded) {
        const options = Object.entries((await api.options()).options).filter(([, value]) => value !== null);
        table.show(options.map(([name, value]) => [name, typeof value === "string" ? value : JSON.stringify(value)]));
        loaded = true;
      }
    },
  };
}
