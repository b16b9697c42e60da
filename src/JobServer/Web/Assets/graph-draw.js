// What a transform's box and the wires look like.
import { h } from "./dom.js";
import * as format from "./format.js";

/** @typedef {import("./graph-layout.js").Wire} Wire */

const ARROW = 6;

/**
 * @param {import("./graph-layout.js").Box} box
 * @param {import("./pipeline.js").PipelineTree} tree
 * @param {boolean} selected
 */
export function drawBox({ node, x, y, width, height, open }, tree, selected) {
  const { name, inputs, outputs, urn } = node.transform;
  const composite = node.children.length > 0;
  const [read, made] = [tree.elements(inputs), tree.elements(outputs)];
  const flow = [read !== null && `${format.count(read)} in`, made !== null && `${format.count(made)} out`].filter(Boolean).join(" → ");
  const share = (node.millis ?? 0) / Math.max(1, tree.root.millis ?? 0);
  return h(
    "div",
    {
      id: `transform-${node.index}`,
      class: `node${open ? " open" : ""}${node.failed ? " failed" : ""}`,
      style: `left: ${x}px; top: ${y}px; width: ${width}px; height: ${height}px`,
      role: "treeitem",
      "aria-level": node.depth,
      "aria-posinset": node.position,
      "aria-setsize": node.parent?.children.length,
      "aria-expanded": composite && String(open),
      "aria-selected": String(selected),
      "data-state": node.failed ? "FAILED" : node.state === "FAILED" ? "STOPPED" : node.state,
    },
    h(
      "div",
      { class: "face", title: name, "data-node": node.index },
      h("span", { class: "dot", role: "img", "aria-label": node.failed ? "failed" : node.state.toLowerCase() }),
      h("strong", {}, node.label),
      composite && h("span", { class: "fold", "data-fold": true, title: open ? "Fold" : `Unfold ${format.plural(node.leaves, "transform")}` }, format.count(node.leaves)),
      h("small", { class: "flow" }, flow || (composite ? "composite" : format.urnName(urn))),
      node.millis !== null && h("small", { class: "millis" }, format.duration(node.millis)),
      share > 0 && !open && h("i", { class: "heat", style: `width: ${(100 * share).toFixed(1)}%` }),
    ),
  );
}

/** Three paths hold all the wires: plain ones, side inputs, and arrowheads. */
export class WireLayer {
  element = document.createElementNS("http://www.w3.org/2000/svg", "svg");
  #paths = ["main", "side", "arrows"].map((kind) => {
    const path = document.createElementNS("http://www.w3.org/2000/svg", "path");
    path.classList.add(kind);
    return this.element.appendChild(path);
  });

  constructor() {
    this.element.setAttribute("aria-hidden", "true");
  }

  /** @param {Wire[]} wires */
  draw(wires) {
    const outlines = [wires.filter((wire) => !wire.side).map(curve), wires.filter((wire) => wire.side).map(curve), wires.filter((wire) => wire.arrow).map(arrow)];
    outlines.forEach((outline, index) => this.#paths[index].setAttribute("d", [...new Set(outline)].join("")));
  }
}

/** @param {Wire} wire */
function curve({ x1, y1, bend, x2, y2, arrow: pointed }) {
  const end = pointed ? y2 - ARROW : y2;
  const middle = (bend + end) / 2;
  return `M${x1} ${y1}V${bend}C${x1} ${middle} ${x2} ${middle} ${x2} ${end}`;
}

/** @param {Wire} wire */
const arrow = ({ x2, y2 }) => `M${x2} ${y2}l-4 ${-ARROW}h8z`;
