// The graph, its tools, and the panel beside it.
import { button, dataAt, h, patch, searchBox } from "./dom.js";
import * as format from "./format.js";
import { GraphView } from "./graph-view.js";
import { badge, factList, jobLink, progressBar } from "./parts.js";
import { PipelineTree } from "./pipeline.js";

/**
 * @typedef {import("./pipeline.js").TreeNode} TreeNode
 * @typedef {import("./dom.js").Child} Child
 */

const SLOWEST = 8;
const MAX_LISTED = 30;

export class GraphTab {
  #api;
  #wanted;
  /** @type {{tree: PipelineTree, view: GraphView} | null} */
  #graph = null;
  /** @type {import("./api.js").Job | null} */
  #job = null;
  #find = searchBox("Find a transform");
  #found = h("span", { class: "quiet", role: "status" });
  #panel = h("aside", { class: "panel", "aria-label": "Details" });
  #stage = h("div", { class: "beside" }, h("p", { class: "empty" }, "Loading…"));

  /**
   * @param {import("./api.js").JobApi} api
   * @param {?string} wanted The id of the transform to begin at.
   */
  constructor(api, wanted) {
    this.#api = api;
    this.#wanted = wanted;
    this.#find.addEventListener("input", () => this.#search(0));
    this.#find.addEventListener("keydown", (event) => event.key === "Enter" && this.#search(event.shiftKey ? -1 : 1));
    this.#panel.addEventListener("click", (event) => {
      const node = this.#graph?.tree.nodes[Number(dataAt(event, "node") ?? -1)];
      if (node) {
        this.#graph?.view.select(node);
        this.#graph?.view.element.focus();
      }
    });
    const toolbar = h(
      "div",
      { class: "toolbar" },
      this.#find,
      this.#found,
      h("span", { class: "spacer" }),
      button("Unfold all", () => this.#graph?.view.foldAll(true)),
      button("Fold all", () => this.#graph?.view.foldAll(false)),
      button("−", () => this.#graph?.view.zoom(-1), { "aria-label": "Zoom out" }),
      button("+", () => this.#graph?.view.zoom(1), { "aria-label": "Zoom in" }),
      button("Fit", () => this.#graph?.view.fit(false)),
    );
    this.element = h("section", { class: "card fill" }, toolbar, this.#stage);
  }

  /** @param {import("./api.js").Detail} detail */
  async refresh(detail) {
    const [activity, pipeline] = await Promise.all([this.#api.activity(), this.#graph ? null : this.#api.pipeline()]);
    if (pipeline && !this.element.hidden) {
      this.#graph ??= this.#build(pipeline);
    }
    if (this.#graph) {
      const { tree, view } = this.#graph;
      const justFailed = this.#job?.error ? undefined : tree.culprit(detail.job);
      const focus = (this.#wanted !== null && tree.byId.get(this.#wanted)) || justFailed;
      [this.#job, this.#wanted] = [detail.job, null];
      tree.update(detail, activity);
      if (focus) {
        view.select(focus);
      }
      view.draw();
      this.#drawPanel();
    }
  }

  /** @param {import("./api.js").Pipeline} pipeline */
  #build(pipeline) {
    const tree = new PipelineTree(pipeline);
    const view = new GraphView(tree, () => this.#drawPanel());
    this.#stage.replaceChildren(view.element, this.#panel);
    view.fit(true);
    return { tree, view };
  }

  /** @param {number} step From the selected match, or 0 for the first. */
  #search(step) {
    const text = this.#find.value.trim().toLowerCase();
    const matches = this.#graph?.tree.nodes.filter((node) => text && node.transform.name.toLowerCase().includes(text)) ?? [];
    const current = matches.findIndex((node) => node === this.#graph?.view.selected);
    const index = step === 0 ? 0 : (current + step + matches.length) % matches.length;
    this.#found.textContent = text && (matches.length > 0 ? `${index + 1} of ${format.number(matches.length)}` : "No match");
    if (matches.length > 0) {
      this.#graph?.view.select(matches[index]);
    }
  }

  #drawPanel() {
    if (this.#graph && this.#job) {
      const { tree, view } = this.#graph;
      patch(this.#panel, view.selected ? details(view.selected, tree, this.#job) : overview(tree));
    }
  }
}

/**
 * @param {PipelineTree} tree
 * @returns {Child[]}
 */
function overview(tree) {
  const slowest = slowestOf(tree.nodes, tree);
  return [
    h("h2", {}, format.plural(tree.root.leaves, "transform")),
    h("p", { class: "quiet" }, "Select one to see its elements and stages. Arrow keys move and unfold, + and − zoom, and / finds."),
    ...section("Where the time goes", slowest),
  ];
}

/**
 * @param {TreeNode} node
 * @param {PipelineTree} tree
 * @param {import("./api.js").Job} job
 * @returns {Child[]}
 */
function details(node, tree, job) {
  const { name, urn, inputs, sideInputs, outputs } = node.transform;
  const share = Math.round((100 * (node.millis ?? 0)) / Math.max(1, tree.root.millis ?? 0));
  const stages = node.stages.slice(0, MAX_LISTED + 1).map((stage) =>
    h(
      "li",
      {},
      h("a", { href: jobLink(job.id, "stages", { search: `${stage.id} ${stage.name}` }), title: stage.name }, `Stage ${stage.id}`),
      progressBar(stage.tasksDone, stage.tasks, stage.state),
    ),
  );
  /** @param {string[]} ids */
  const collections = (ids) => ids.slice(0, MAX_LISTED + 1).map((id) => collection(id, tree));
  return [
    h("h2", {}, node.label),
    node.label !== name && h("p", { class: "quiet" }, name),
    factList([
      ["State", node.failed ? badge("FAILED") : node.state && badge(node.state === "FAILED" ? "STOPPED" : node.state)],
      ["Kind", format.urnName(urn).replace("generic ", "") || (node.children.length > 0 && "composite")],
      ["Time", node.millis !== null && `${format.duration(node.millis)} (${share}%)`],
    ]),
    ...section("Reads", collections(inputs)),
    ...section("Side inputs", collections(sideInputs)),
    ...section("Makes", collections(outputs)),
    ...section("Runs in", stages),
    ...section("Where its time goes", slowestOf(descendants(node), tree)),
    h("p", { class: "choices" }, ...["logs", "metrics"].map((tab) => h("a", { class: "button", href: jobLink(job.id, tab, { search: name }) }, `Its ${tab}`))),
  ];
}

/**
 * @param {TreeNode} node
 * @returns {TreeNode[]}
 */
const descendants = (node) => node.children.flatMap((child) => [child, ...descendants(child)]);

/**
 * @param {string} id
 * @param {PipelineTree} tree
 */
function collection(id, tree) {
  const [known, elements] = [tree.collections.get(id), tree.elements([id])];
  const traits = `${known?.unbounded ? "Unbounded" : "Bounded"}${known?.windowFn ? `, ${format.urnName(known.windowFn)}` : ""}`;
  return h("li", { title: known?.name ?? id }, h("span", {}, traits), h("b", {}, elements === null ? format.NONE : format.number(elements)));
}

/**
 * @param {TreeNode[]} nodes
 * @param {PipelineTree} tree
 */
function slowestOf(nodes, tree) {
  return nodes
    .filter((node) => node.millis && node.children.every((child) => !child.millis))
    .sort((a, b) => Number(b.millis) - Number(a.millis))
    .slice(0, SLOWEST)
    .map(({ index, transform, millis, label, parent }) =>
      h(
        "li",
        { class: "timed" },
        h("button", { type: "button", "data-node": index, title: transform.name }, h("span", { class: "quiet" }, parent?.parent && `${parent.lineage().at(-1)?.label} › `), label),
        h("b", {}, format.duration(Number(millis))),
        h("i", { class: "heat", style: `width: ${((100 * Number(millis)) / Number(tree.root.millis)).toFixed(1)}%` }),
      ),
    );
}

/**
 * @param {string} title
 * @param {HTMLElement[]} items
 */
const section = (title, items) =>
  items.length === 0 ? [] : [h("h3", {}, title), h("ul", {}, ...items.slice(0, MAX_LISTED), items.length > MAX_LISTED && h("li", { class: "quiet" }, "and more"))];
