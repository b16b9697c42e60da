// Draws the boxes and wires of a layout. Boxes are HTML, so that their text is laid out by the browser, and wires are SVG.
import { h } from "./dom.js";
import * as format from "./format.js";
import { heatBar } from "./parts.js";

/**
 * @typedef {import("./graph-layout.js").Wire} Wire
 * @typedef {import("./pipeline.js").PipelineTree} PipelineTree
 * @typedef {import("./pipeline.js").TreeNode} TreeNode
 */

const SVG_NAMESPACE = "http://www.w3.org/2000/svg";
const ARROW_LENGTH = 6;
const ARROW_WIDTH = 8;

/**
 * Only the boxes in sight are in the page, so each carries its place in the tree for screen readers.
 * @param {import("./graph-layout.js").Box} box
 * @param {PipelineTree} tree
 * @param {boolean} selected
 */
export function drawBox({ node, x, y, width, height, open }, tree, selected) {
  const attributes = {
    id: `transform-${node.index}`,
    class: "node",
    style: `left: ${x}px; top: ${y}px; width: ${width}px; height: ${height}px`,
    role: "treeitem",
    "aria-level": node.depth,
    "aria-posinset": node.position,
    "aria-setsize": node.parent?.children.length,
    "aria-expanded": node.isComposite && String(open),
    "aria-selected": String(selected),
    "data-state": node.shownState,
  };
  const element = h("div", attributes, drawFace(node, open, tree));
  element.classList.toggle("open", open);
  element.classList.toggle("failed", node.failed);
  return element;
}

/**
 * The whole of a closed box, or the header of an open one.
 * @param {TreeNode} node
 * @param {boolean} open
 * @param {PipelineTree} tree
 */
function drawFace(node, open, tree) {
  const timeShare = tree.timeShare(node);
  return h(
    "div",
    { class: "face", title: node.transform.name, "data-node": node.index },
    h("span", { class: "dot", role: "img", "aria-label": node.failed ? "failed" : node.state.toLowerCase() }),
    h("strong", {}, node.label),
    node.isComposite && drawFoldControl(node, open),
    h("small", { class: "flow" }, subtitle(node, tree)),
    node.millis !== null && h("small", { class: "millis" }, format.duration(node.millis)),
    timeShare > 0 && !open && heatBar(timeShare),
  );
}

/**
 * @param {TreeNode} node
 * @param {boolean} open
 */
function drawFoldControl(node, open) {
  const title = open ? "Fold" : `Unfold ${format.plural(node.leafCount, "transform")}`;
  return h("span", { class: "fold", "data-fold": true, title }, format.count(node.leafCount));
}

/**
 * The transform's element counts, or its kind until it has any.
 * @param {TreeNode} node
 * @param {PipelineTree} tree
 */
function subtitle(node, tree) {
  const inputCount = tree.elementCount(node.transform.inputs);
  const outputCount = tree.elementCount(node.transform.outputs);
  const counts = [];
  if (inputCount !== null) {
    counts.push(`${format.count(inputCount)} in`);
  }
  if (outputCount !== null) {
    counts.push(`${format.count(outputCount)} out`);
  }
  if (counts.length > 0) {
    return counts.join(" → ");
  }
  return node.isComposite ? "composite" : format.urnName(node.transform.urn);
}

/** All wires are drawn as three SVG paths, since an element for each would be slow in a large pipeline. */
export class WireLayer {
  element = document.createElementNS(SVG_NAMESPACE, "svg");
  #mainInputs = this.#addPath("main");
  #sideInputs = this.#addPath("side");
  #arrowheads = this.#addPath("arrows");

  constructor() {
    this.element.setAttribute("aria-hidden", "true");
  }

  /** @param {Wire[]} wires */
  draw(wires) {
    setShapes(this.#mainInputs, wires.filter((wire) => !wire.side).map(curve));
    setShapes(this.#sideInputs, wires.filter((wire) => wire.side).map(curve));
    setShapes(this.#arrowheads, wires.filter((wire) => wire.arrow).map(arrowhead));
  }

  /** @param {string} className */
  #addPath(className) {
    const path = document.createElementNS(SVG_NAMESPACE, "path");
    path.classList.add(className);
    this.element.append(path);
    return path;
  }
}

/**
 * @param {SVGPathElement} path
 * @param {string[]} shapes Equal ones, such as the arrowheads of wires to one box, are drawn once.
 */
function setShapes(path, shapes) {
  path.setAttribute("d", [...new Set(shapes)].join(""));
}

/**
 * A vertical line, and then a Bézier curve that is vertical at both ends.
 * @param {Wire} wire
 */
function curve({ x1, y1, bend, x2, y2, arrow }) {
  const end = arrow ? y2 - ARROW_LENGTH : y2;
  const middle = (bend + end) / 2;
  return `M${x1} ${y1}V${bend}C${x1} ${middle} ${x2} ${middle} ${x2} ${end}`;
}

/**
 * A triangle whose tip is at the wire's end.
 * @param {Wire} wire
 */
function arrowhead({ x2, y2 }) {
  return `M${x2} ${y2}l${-ARROW_WIDTH / 2} ${-ARROW_LENGTH}h${ARROW_WIDTH}z`;
}
