// The graph tab: its toolbar and search, with the graph of graph-view.js and the panel of graph-panel.js.
import { button, dataAt, h, patch, searchBox } from "./dom.js";
import * as format from "./format.js";
import { pipelineOverview, transformDetails } from "./graph-panel.js";
import { GraphView } from "./graph-view.js";
import { PipelineTree } from "./pipeline.js";

/** @typedef {import("./api.js").Job} Job */

export class GraphTab {
  #api;
  /** The id of the transform that the address names, until it has been selected. */
  #requestedId;
  /** @type {?{tree: PipelineTree, view: GraphView}} Null until the pipeline has loaded. */
  #graph = null;
  /** @type {?Job} */
  #job = null;
  #search = searchBox("Find a transform");
  #searchStatus = h("span", { class: "quiet", role: "status" });
  #panel = h("aside", { class: "panel", "aria-label": "Details" });
  #body = h("div", { class: "beside" }, h("p", { class: "empty" }, "Loading…"));

  /**
   * @param {import("./api.js").JobApi} api
   * @param {?string} requestedId The id of the transform to begin at.
   */
  constructor(api, requestedId) {
    this.#api = api;
    this.#requestedId = requestedId;
    this.#search.addEventListener("input", () => this.#selectMatch(0));
    this.#search.addEventListener("keydown", (event) => this.#onSearchKey(event));
    this.#panel.addEventListener("click", (event) => this.#onPanelClick(event));
    const toolbar = h(
      "div",
      { class: "toolbar" },
      this.#search,
      this.#searchStatus,
      h("span", { class: "spacer" }),
      button("Unfold all", () => this.#graph?.view.setAllOpen(true)),
      button("Fold all", () => this.#graph?.view.setAllOpen(false)),
      button("−", () => this.#graph?.view.zoom(-1), { "aria-label": "Zoom out" }),
      button("+", () => this.#graph?.view.zoom(1), { "aria-label": "Zoom in" }),
      button("Fit", () => this.#graph?.view.fit()),
    );
    this.element = h("section", { class: "card fill" }, toolbar, this.#body);
  }

  /** @param {import("./api.js").Detail} detail */
  async refresh(detail) {
    // A pipeline never changes, so it is fetched only until the graph is built.
    const [activity, pipeline] = await Promise.all([this.#api.activity(), this.#graph ? null : this.#api.pipeline()]);

    // A hidden tab has no size to fit the graph to. A refresh that overlapped this one may have built it meanwhile.
    if (pipeline && !this.element.hidden && !this.#graph) {
      this.#graph = this.#build(pipeline);
    }
    if (!this.#graph) {
      return;
    }

    const { tree, view } = this.#graph;
    const nodeToSelect = this.#nodeToSelect(tree, detail.job);
    this.#job = detail.job;
    this.#requestedId = null;
    tree.update(detail, activity);
    if (nodeToSelect) {
      view.select(nodeToSelect);
    }
    view.draw();
    this.#drawPanel();
  }

  /**
   * The transform that the address names, or else the one that has just failed. Each is selected only once, so that the reader
   * can then move on.
   * @param {PipelineTree} tree
   * @param {Job} job
   */
  #nodeToSelect(tree, job) {
    const requested = this.#requestedId === null ? undefined : tree.byId.get(this.#requestedId);
    if (requested) {
      return requested;
    }
    const hadFailedBefore = Boolean(this.#job?.error);
    return hadFailedBefore ? undefined : tree.failedNode(job);
  }

  /** @param {import("./api.js").Pipeline} pipeline */
  #build(pipeline) {
    const tree = new PipelineTree(pipeline);
    const view = new GraphView(tree, () => this.#drawPanel());
    this.#body.replaceChildren(view.element, this.#panel);
    view.fitLegibly();
    return { tree, view };
  }

  /** @param {KeyboardEvent} event */
  #onSearchKey(event) {
    if (event.key === "Enter") {
      this.#selectMatch(event.shiftKey ? -1 : 1);
    }
  }

  /** @param {MouseEvent} event */
  #onPanelClick(event) {
    const index = dataAt(event, "node");
    if (index !== null && this.#graph) {
      const { tree, view } = this.#graph;
      view.select(tree.nodes[Number(index)]);
      view.element.focus();
    }
  }

  /** @param {number} step How far to go from the selected match, or 0 for the first match. */
  #selectMatch(step) {
    const text = this.#search.value.trim().toLowerCase();
    if (text === "") {
      this.#searchStatus.textContent = "";
      return;
    }

    const matches = this.#graph?.tree.nodes.filter((node) => node.transform.name.toLowerCase().includes(text)) ?? [];
    if (!this.#graph || matches.length === 0) {
      this.#searchStatus.textContent = "No match";
      return;
    }

    const { view } = this.#graph;
    const current = matches.findIndex((node) => node === view.selected);
    const index = step === 0 ? 0 : (current + step + matches.length) % matches.length;
    this.#searchStatus.textContent = `${index + 1} of ${format.number(matches.length)}`;
    view.select(matches[index]);
  }

  #drawPanel() {
    if (!this.#graph || !this.#job) {
      return;
    }
    const { tree, view } = this.#graph;
    patch(this.#panel, view.selected ? transformDetails(view.selected, tree, this.#job) : pipelineOverview(tree));
  }
}
