// Lays a pipeline out from top to bottom, by Sugiyama's method for layered graphs. Each open composite is a layered graph of its
// own, inside its box. Composites are laid out from the inside outwards, since a box's size depends on what it holds.
//
// The phases for one composite, which arrange() runs in this order:
//   1. Cycle removal and layer assignment (assignRanks): each part goes one layer below the lowest part that feeds it.
//   2. Dummy nodes (addLanes): a wire that skips layers gets an empty cell in each, so that no box is put in its way.
//   3. Crossing reduction and horizontal placement (placeAcross): three sweeps of the barycentre heuristic.
//   4. Vertical placement (placeDown).
// flatten() then turns positions within composites into positions in the whole picture.
import { placeAcross, placeDown } from "./graph-placement.js";
import { maxOf, minOf, sumOf } from "./numbers.js";

/** @typedef {import("./pipeline.js").TreeNode} TreeNode */

/** @typedef {{node: TreeNode, x: number, y: number, width: number, height: number, open: boolean}} Box */

/**
 * @typedef {object} Wire Runs straight down from (x1, y1) to `bend`, and curves from there to (x2, y2).
 * @property {number} x1
 * @property {number} y1
 * @property {number} bend
 * @property {number} x2
 * @property {number} y2
 * @property {boolean} side Whether it carries only a side input.
 * @property {boolean} arrow Whether it ends at a box, and does not run on as another wire.
 */

/** @typedef {{width: number, height: number, boxes: Box[], wires: Wire[]}} Layout */

/** @typedef {{width: number, height: number, cells: Cell[], layerBottoms: number[]}} Interior The layout inside one composite. */

/** The size of a transform's box, and of a folded composite's. The height is also that of .face in graph.css. */
export const CARD = { width: 272, height: 56 };

const HEADER_HEIGHT = CARD.height;

/** Past this many lane cells in one composite, long wires go straight, and pass behind boxes. */
const MAX_LANE_CELLS = 20_000;

/** A place in a layer: a transform, a composite's entry or exit, or one step of a lane that a long wire runs down. */
export class Cell {
  /** @type {Cell[]} */
  above = [];
  /** @type {{to: Cell, side: boolean}[]} */
  below = [];
  /** The number of its layer. */
  rank = 0;
  /** The position of the middle of its top edge. */
  x = 0;
  y = 0;
  width = 0;
  height = 0;

  /**
   * @param {?TreeNode} node Null unless it is a transform.
   * @param {?Interior} interior Null unless it is an open composite.
   */
  constructor(node = null, interior = null) {
    this.node = node;
    this.interior = interior;
    if (node) {
      const size = interior ?? CARD;
      this.width = size.width;
      this.height = size.height;
    }
  }

  /**
   * @param {Cell} to
   * @param {boolean} side
   */
  connect(to, side) {
    this.below.push({ to, side });
    to.above.push(this);
  }
}

/**
 * @param {TreeNode} root
 * @returns {Layout} Boxes come in the order of the tree, so that a composite is drawn before its parts.
 */
export function layOut(root) {
  const interior = arrange(root);
  /** @type {Layout} */
  const layout = { width: interior.width, height: interior.height, boxes: [], wires: [] };
  flatten(interior, 0, 0, layout);
  return layout;
}

/**
 * @param {TreeNode} composite
 * @returns {Interior}
 */
function arrange(composite) {
  // Wires from outside the composite start at its entry, alone in the first layer. Those that leave end at its exit, in the last.
  const entry = new Cell();
  const exit = new Cell();
  const parts = makeParts(composite, entry, exit);

  assignRanks(entry, parts, exit);
  const cells = [entry, ...parts, exit];
  addLanes(cells);

  /** @type {Cell[][]} */
  const layers = Array.from({ length: exit.rank + 1 }, () => []);
  for (const cell of cells) {
    layers[cell.rank].push(cell);
  }

  const width = placeAcross(layers.slice(1, -1), entry, exit);
  const layerBottoms = placeDown(layers, composite.parent ? HEADER_HEIGHT : 0);
  return { width, height: exit.y, cells, layerBottoms };
}

/**
 * Makes a cell for each part of a composite, and connects them.
 * @param {TreeNode} composite
 * @param {Cell} entry
 * @param {Cell} exit
 */
function makeParts(composite, entry, exit) {
  /** @type {Map<?TreeNode, Cell>} */
  const cellOf = new Map();
  for (const node of composite.children) {
    const interior = node.open && node.children.length > 0 ? arrange(node) : null;
    cellOf.set(node, new Cell(node, interior));
  }
  for (const { from, to, side } of composite.links.values()) {
    const source = cellOf.get(from) ?? entry;
    const target = cellOf.get(to) ?? exit;
    source.connect(target, side);
  }
  return [...cellOf.values()];
}

/**
 * Phase 1. Ranks each cell by the longest path to it, visiting cells in topological order (Kahn's algorithm).
 * @param {Cell} entry
 * @param {Cell[]} parts
 * @param {Cell} exit
 */
function assignRanks(entry, parts, exit) {
  const sources = parts.filter((cell) => cell.above.length === 0);
  const queue = [entry, ...sources];

  /** @type {Map<Cell, number>} For each part that is not in the queue yet, how many of its inputs are still to be visited. */
  const waiting = new Map();
  for (const cell of parts) {
    cell.rank = 1;
    if (cell.above.length > 0) {
      waiting.set(cell, cell.above.length);
    }
  }

  /** @param {Cell} cell */
  const enqueue = (cell) => {
    waiting.delete(cell);
    queue.push(cell);
  };

  // The loop also visits what is added to the queue while it runs.
  for (const cell of queue) {
    for (const { to } of cell.below) {
      const inputsLeft = waiting.get(to);
      if (inputsLeft === undefined) {
        continue;
      }
      to.rank = Math.max(to.rank, cell.rank + 1);
      waiting.set(to, inputsLeft - 1);
      if (inputsLeft === 1) {
        enqueue(to);
      }
    }

    // Composites can feed each other in a cycle, though their leaves cannot. The first part that still waits breaks the cycle.
    if (cell === queue.at(-1) && waiting.size > 0) {
      const [firstWaiting] = waiting.keys();
      enqueue(firstWaiting);
    }
  }

  // A source sits just above its first reader, and not at the very top.
  for (const source of sources) {
    const readerRanks = source.below.filter(({ to }) => to !== exit).map(({ to }) => to.rank);
    if (readerRanks.length > 0) {
      source.rank = minOf(readerRanks) - 1;
    }
  }

  exit.rank = maxOf(parts.map((cell) => cell.rank)) + 1;
}

/**
 * Phase 2. Gives the wires that skip layers room to pass.
 * @param {Cell[]} cells Gains the lanes' cells.
 */
function addLanes(cells) {
  const sources = cells.filter((cell) => laneLength(cell) > 0);
  if (sumOf(sources.map(laneLength)) > MAX_LANE_CELLS) {
    return;
  }
  for (const source of sources) {
    addLane(source, cells);
  }
}

/**
 * How many layers the longest wire from a cell skips.
 * @param {Cell} cell
 */
function laneLength(cell) {
  return maxOf(cell.below.map(({ to }) => to.rank - cell.rank - 1));
}

/**
 * All wires from one cell share a lane, and each branches off in the layer above its target.
 * @param {Cell} source
 * @param {Cell[]} cells Gains the lane's cells.
 */
function addLane(source, cells) {
  const length = laneLength(source);
  const wires = source.below;
  source.below = [];

  // Below the last main input that it feeds, a lane carries only side inputs, and is drawn as one.
  const lastMainRank = maxOf(wires.filter(({ side }) => !side).map(({ to }) => to.rank));
  const lane = [source];
  for (let step = 1; step <= length; step++) {
    const cell = new Cell();
    cell.rank = source.rank + step;
    lane[step - 1].connect(cell, cell.rank >= lastMainRank);
    lane.push(cell);
    cells.push(cell);
  }

  for (const { to, side } of wires) {
    // A wire that closes a cycle points upwards, and stays on the source itself.
    const branch = lane[Math.max(0, to.rank - source.rank - 1)];
    to.above.splice(to.above.indexOf(source), 1);
    branch.connect(to, side);
  }
}

/**
 * Adds the boxes and wires inside a composite to the layout.
 * @param {Interior} interior
 * @param {number} left The position of the composite's box.
 * @param {number} top
 * @param {Layout} layout
 */
function flatten({ cells, layerBottoms }, left, top, layout) {
  for (const cell of cells) {
    for (const { to, side } of cell.below) {
      layout.wires.push({
        x1: left + cell.x,
        y1: top + cell.y + cell.height,
        bend: top + layerBottoms[cell.rank],
        x2: left + to.x,
        y2: top + to.y,
        side,
        arrow: to.node !== null,
      });
    }

    const { node, interior, width, height } = cell;
    if (node) {
      const box = { node, x: left + cell.x - width / 2, y: top + cell.y, width, height, open: interior !== null };
      layout.boxes.push(box);
      if (interior) {
        flatten(interior, box.x, box.y, layout);
      }
    }
  }
}
