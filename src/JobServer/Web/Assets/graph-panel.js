// What the panel beside the graph shows: the selected transform, or the whole pipeline if none is selected.
import { h } from "./dom.js";
import * as format from "./format.js";
import { badge, factList, heatBar, jobLink, progressBar } from "./parts.js";

/**
 * @typedef {import("./dom.js").Child} Child
 * @typedef {import("./pipeline.js").PipelineTree} PipelineTree
 * @typedef {import("./pipeline.js").TreeNode} TreeNode
 */

const MAX_SLOWEST = 8;
const MAX_LISTED = 30;
const HELP = "Select one to see its elements and stages. Arrow keys move and unfold, + and − zoom, and / finds.";

/**
 * @param {PipelineTree} tree
 * @returns {Child[]}
 */
export function pipelineOverview(tree) {
  return [
    h("h2", {}, format.plural(tree.root.leafCount, "transform")),
    h("p", { class: "quiet" }, HELP),
    ...section("Where the time goes", slowestOf(tree.nodes), (node) => timeItem(node, tree)),
  ];
}

/**
 * @param {TreeNode} node
 * @param {PipelineTree} tree
 * @param {import("./api.js").Job} job
 * @returns {Child[]}
 */
export function transformDetails(node, tree, job) {
  const { name, inputs, sideInputs, outputs } = node.transform;
  const percent = Math.round(100 * tree.timeShare(node));
  const links = ["logs", "metrics"].map((tab) =>
    h("a", { class: "button", href: jobLink(job.id, tab, { search: name }) }, `Its ${tab}`),
  );
  return [
    h("h2", {}, node.label),
    node.label !== name && h("p", { class: "quiet" }, name),
    factList([
      ["State", node.shownState !== "" && badge(node.shownState)],
      ["Kind", kindOf(node)],
      ["Time", node.millis !== null && `${format.duration(node.millis)} (${percent}%)`],
    ]),
    ...section("Reads", inputs, (id) => collectionItem(id, tree)),
    ...section("Side inputs", sideInputs, (id) => collectionItem(id, tree)),
    ...section("Makes", outputs, (id) => collectionItem(id, tree)),
    ...section("Runs in", node.stages, (stage) => stageItem(stage, job.id)),
    ...section("Where its time goes", slowestOf(node.descendants()), (part) => timeItem(part, tree)),
    h("p", { class: "choices" }, ...links),
  ];
}

/**
 * A heading and a list, or nothing if the list would be empty.
 * @template Value
 * @param {string} title
 * @param {Value[]} values
 * @param {(value: Value) => HTMLElement} drawItem
 */
function section(title, values, drawItem) {
  if (values.length === 0) {
    return [];
  }
  const items = values.slice(0, MAX_LISTED).map(drawItem);
  if (values.length > MAX_LISTED) {
    items.push(h("li", { class: "quiet" }, "and more"));
  }
  return [h("h3", {}, title), h("ul", {}, ...items)];
}

/**
 * A composite has either no URN or beam:transform:generic_composite:v1, and both read "composite".
 * @param {TreeNode} node
 */
function kindOf(node) {
  const kind = format.urnName(node.transform.urn).replace("generic ", "");
  return kind === "" && node.isComposite ? "composite" : kind;
}

/**
 * @param {string} id
 * @param {PipelineTree} tree
 */
function collectionItem(id, tree) {
  const collection = tree.collections.get(id);
  const traits = [collection?.unbounded ? "Unbounded" : "Bounded"];
  if (collection?.windowFn) {
    traits.push(format.urnName(collection.windowFn));
  }
  const elements = tree.elementCount([id]);
  const count = elements === null ? format.NONE : format.number(elements);
  return h("li", { title: collection?.name ?? id }, h("span", {}, traits.join(", ")), h("b", {}, count));
}

/**
 * @param {import("./api.js").Stage} stage
 * @param {string} jobId
 */
function stageItem(stage, jobId) {
  const href = jobLink(jobId, "stages", { search: `${stage.id} ${stage.name}` });
  const link = h("a", { href, title: stage.name }, `Stage ${stage.id}`);
  return h("li", {}, link, progressBar(stage.tasksDone, stage.tasks, stage.state));
}

/**
 * A composite's time includes its parts', so only the innermost transforms that have a time compete.
 * @param {TreeNode[]} nodes
 */
function slowestOf(nodes) {
  const innermost = nodes.filter((node) => node.millis && node.children.every((child) => !child.millis));
  innermost.sort((a, b) => Number(b.millis) - Number(a.millis));
  return innermost.slice(0, MAX_SLOWEST);
}

/**
 * @param {TreeNode} node
 * @param {PipelineTree} tree
 */
function timeItem(node, tree) {
  // A label such as "ParDo" says little without the top-level transform that it is in.
  const outermost = node.outermost();
  const context = h("span", { class: "quiet" }, outermost !== node && `${outermost.label} › `);
  return h(
    "li",
    { class: "timed" },
    h("button", { type: "button", "data-node": node.index, title: node.transform.name }, context, node.label),
    h("b", {}, format.duration(Number(node.millis))),
    heatBar(tree.timeShare(node)),
  );
}
