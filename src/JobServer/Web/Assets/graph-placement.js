// Phases 3 and 4 of the layout in graph-layout.js, which give a position to each cell of a layered graph.
import { maxOf, minOf, sumOf } from "./numbers.js";

/** @typedef {import("./graph-layout.js").Cell} Cell */

/** @typedef {{cells: Cell[], weight: number, left: number, width: number}} Block Cells of a layer that touch, and move together. */

const PADDING = 16;
const CELL_GAP = 20;
const MIN_LAYER_GAP = 26;
const MAX_LAYER_GAP = 90;

/** Layers move this much further apart for each pixel that a wire between them goes sideways, so that curves stay gentle. */
const LAYER_GAP_PER_PIXEL = 0.1;

/** When a lane and a box want the same place, the lane gives way. */
const LANE_WEIGHT = 0.001;

/**
 * Phase 3. Sets each cell's x, in a sweep down, a sweep up, and a sweep down again.
 * @param {Cell[][]} layers Without those of the entry and the exit.
 * @param {Cell} entry
 * @param {Cell} exit
 * @returns {number} The composite's width.
 */
export function placeAcross(layers, entry, exit) {
  for (const layer of layers) {
    placeLayer(layer, (cell) => cell.above);
  }
  for (const layer of layers.toReversed()) {
    placeLayer(layer, (cell) => cell.below.map(({ to }) => to).filter((to) => to !== exit));
  }
  for (const layer of layers) {
    placeLayer(layer, (cell) => cell.above.filter((from) => from !== entry));
  }

  const cells = layers.flat();
  const left = minOf(cells.map((cell) => cell.x - cell.width / 2)) - PADDING;
  for (const cell of cells) {
    cell.x -= left;
  }

  const width = maxOf(cells.map((cell) => cell.x + cell.width / 2 + PADDING));
  entry.x = width / 2;
  exit.x = width / 2;
  return width;
}

/**
 * Moves each cell of a layer as near to the mean of its neighbours as it can get without overlapping another.
 * @param {Cell[]} layer
 * @param {(cell: Cell) => Cell[]} neighboursOf
 */
function placeLayer(layer, neighboursOf) {
  for (const cell of layer) {
    // A transform lines up with transforms if it can, and lanes go around.
    const neighbours = neighboursOf(cell);
    const transforms = neighbours.filter((other) => other.node);
    const anchors = cell.node && transforms.length > 0 ? transforms : neighbours;
    if (anchors.length > 0) {
      cell.x = sumOf(anchors.map((other) => other.x)) / anchors.length;
    }
  }
  layer.sort((a, b) => a.x - b.x);

  for (const block of mergeOverlapping(layer)) {
    let left = block.left;
    for (const cell of block.cells) {
      const width = cell.width + CELL_GAP;
      cell.x = left + width / 2;
      left += width;
    }
  }
}

/**
 * Joins cells that would overlap into blocks. A block sits at the weighted mean of where its cells want it.
 * @param {Cell[]} layer From left to right.
 */
function mergeOverlapping(layer) {
  /** @type {Block[]} */
  const blocks = [];
  for (const cell of layer) {
    const width = cell.width + CELL_GAP;
    blocks.push({ cells: [cell], weight: cell.node ? 1 : LANE_WEIGHT, left: cell.x - width / 2, width });

    // A block that has grown may reach the one before it in turn.
    while (blocks.length > 1) {
      const [first, second] = blocks.slice(-2);
      if (first.left + first.width <= second.left) {
        break;
      }
      absorb(first, second);
      blocks.pop();
    }
  }
  return blocks;
}

/**
 * @param {Block} first Gains the second block's cells, on its right.
 * @param {Block} second
 */
function absorb(first, second) {
  const leftThatSuitsSecond = second.left - first.width;
  const weight = first.weight + second.weight;
  first.left = (first.left * first.weight + leftThatSuitsSecond * second.weight) / weight;
  first.weight = weight;
  first.width += second.width;
  for (const cell of second.cells) {
    first.cells.push(cell);
  }
}

/**
 * Phase 4. Sets each cell's y.
 * @param {Cell[][]} layers
 * @param {number} firstTop
 * @returns {number[]} Where each layer ends.
 */
export function placeDown(layers, firstTop) {
  const bottoms = [];
  let top = firstTop;
  for (const layer of layers) {
    for (const cell of layer) {
      cell.y = top;
    }
    const bottom = top + maxOf(layer.map((cell) => cell.height));
    bottoms.push(bottom);
    top = bottom + gapBelow(layer);
  }
  return bottoms;
}

/** @param {Cell[]} layer */
function gapBelow(layer) {
  const sidewaysDistances = layer.flatMap((cell) => cell.below.map(({ to }) => Math.abs(to.x - cell.x)));
  if (sidewaysDistances.length === 0) {
    return PADDING;
  }
  return Math.min(MAX_LAYER_GAP, MIN_LAYER_GAP + maxOf(sidewaysDistances) * LAYER_GAP_PER_PIXEL);
}
