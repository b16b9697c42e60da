// Lays a pipeline out from top to bottom. Each open composite is a small layered graph of its own, inside its box.

/**
 * @typedef {import("./pipeline.js").TreeNode} TreeNode
 * @typedef {{node: TreeNode, x: number, y: number, width: number, height: number, open: boolean}} Box
 * @typedef {object} Wire Runs straight down from (x1, y1) to `bend`, and curves from there to (x2, y2).
 * @property {number} x1
 * @property {number} y1
 * @property {number} bend
 * @property {number} x2
 * @property {number} y2
 * @property {boolean} side
 * @property {boolean} arrow
 * @typedef {{width: number, height: number, boxes: Box[], wires: Wire[]}} Layout
 * @typedef {{width: number, height: number, cells: Cell[], bottoms: number[]}} Inside
 */

export const CARD = { width: 272, height: 56 };
const HEADER = 56;
const PADDING = 16;
const GAP = { across: 20, down: 26, most: 90 };

/** Past this many lane cells in one composite, long wires go straight, and pass behind boxes. */
const MAX_LANES = 20_000;

/** A place in a layer: a transform, a composite's way in or out, or a lane that a long wire runs down. */
class Cell {
  /** @type {Cell[]} */
  above = [];
  /** @type {{to: Cell, side: boolean}[]} */
  below = [];
  rank = 0;
  /** Of its middle. */
  x = 0;
  y = 0;

  /**
   * @param {?TreeNode} node
   * @param {?Inside} inside
   */
  constructor(node = null, inside = null) {
    this.node = node;
    this.inside = inside;
    this.width = inside?.width ?? (node ? CARD.width : 0);
    this.height = inside?.height ?? (node ? CARD.height : 0);
  }

  /**
   * @param {Cell} to
   * @param {boolean} side
   */
  join(to, side) {
    this.below.push({ to, side });
    to.above.push(this);
  }
}

/**
 * @param {TreeNode} root
 * @returns {Layout} Boxes come in the order of the tree, so that a composite is drawn before its parts.
 */
export function layOut(root) {
  const inside = arrange(root);
  /** @type {Layout} */
  const layout = { width: inside.width, height: inside.height, boxes: [], wires: [] };
  flatten(inside, 0, 0, layout);
  return layout;
}

/**
 * @param {TreeNode} composite
 * @returns {Inside}
 */
function arrange(composite) {
  const parts = new Map(composite.children.map((node) => [node, new Cell(node, node.open && node.children.length > 0 ? arrange(node) : null)]));
  const [entry, exit] = [new Cell(), new Cell()];
  for (const { from, to, side } of composite.links.values()) {
    ((from && parts.get(from)) ?? entry).join((to && parts.get(to)) ?? exit, side);
  }

  const cells = [entry, ...parts.values()];
  exit.rank = rank(cells) + 1;
  cells.push(exit);
  addLanes(cells);
  const layers = Array.from({ length: exit.rank + 1 }, () => /** @type {Cell[]} */ ([]));
  cells.forEach((cell) => layers[cell.rank].push(cell));

  const inner = layers.slice(1, -1);
  inner.forEach((layer) => spread(layer, (cell) => cell.above));
  inner.toReversed().forEach((layer) => spread(layer, (cell) => cell.below.map((wire) => wire.to).filter((to) => to !== exit)));
  inner.forEach((layer) => spread(layer, (cell) => cell.above.filter((from) => from !== entry)));

  const placed = inner.flat();
  const left = placed.reduce((least, cell) => Math.min(least, cell.x - cell.width / 2), Infinity) - PADDING;
  const width = placed.reduce((most, cell) => Math.max(most, cell.x + cell.width / 2 - left + PADDING), 0);
  placed.forEach((cell) => (cell.x -= left));
  entry.x = exit.x = width / 2;

  const bottoms = stack(layers, composite.parent ? HEADER : 0);
  return { width, height: exit.y, cells, bottoms };
}

/**
 * Puts each cell below all that feed it.
 * @param {Cell[]} cells The first is the way in.
 * @returns {number} The last rank.
 */
function rank(cells) {
  const waits = new Map(cells.map((cell) => [cell, cell.above.length]));
  const ready = cells.filter((cell) => cell.above.length === 0);
  const seen = new Set(ready);
  const rest = cells.values();
  cells.slice(1).forEach((cell) => (cell.rank = 1));
  for (let index = 0; index < cells.length; index++) {
    // Composites can feed each other in a ring, though their leaves cannot. The first that is left breaks it.
    while (index === ready.length) {
      const next = /** @type {Cell} */ (rest.next().value);
      if (!seen.has(next)) {
        seen.add(next);
        ready.push(next);
      }
    }
    for (const { to } of ready[index].below.filter((wire) => waits.has(wire.to) && !seen.has(wire.to))) {
      to.rank = Math.max(to.rank, ready[index].rank + 1);
      waits.set(to, (waits.get(to) ?? 0) - 1);
      if (waits.get(to) === 0) {
        seen.add(to);
        ready.push(to);
      }
    }
  }

  // A source sits just above its first reader, and not at the very top.
  for (const source of cells.slice(1).filter((cell) => cell.above.length === 0)) {
    const first = source.below.reduce((least, { to }) => (waits.has(to) ? Math.min(least, to.rank) : least), Infinity);
    source.rank = first === Infinity ? 1 : first - 1;
  }
  return cells.reduce((last, cell) => Math.max(last, cell.rank), 0);
}

/**
 * Gives the wires that skip layers room to pass. Those from one cell share a lane.
 * @param {Cell[]} cells Gains the lanes.
 */
function addLanes(cells) {
  const sources = cells.filter((cell) => cell.below.some(({ to }) => to.rank > cell.rank + 1));
  const spans = sources.map((cell) => cell.below.reduce((most, { to }) => Math.max(most, to.rank - cell.rank - 1), 0));
  if (spans.reduce((sum, span) => sum + span, 0) > MAX_LANES) {
    return;
  }
  sources.forEach((source, index) => {
    const wires = source.below.splice(0);
    const lastMain = wires.reduce((last, { to, side }) => (side ? last : Math.max(last, to.rank)), 0);
    const lane = [source];
    for (let step = 1; step <= spans[index]; step++) {
      const cell = new Cell();
      cell.rank = source.rank + step;
      lane[step - 1].join(cell, cell.rank >= lastMain);
      lane.push(cell);
      cells.push(cell);
    }
    for (const { to, side } of wires) {
      to.above.splice(to.above.indexOf(source), 1);
      lane[Math.max(0, to.rank - source.rank - 1)].join(to, side);
    }
  });
}

/**
 * Moves each cell of a layer as near to its neighbours as it can get. Cells that would overlap move as one block.
 * @param {Cell[]} layer
 * @param {(cell: Cell) => Cell[]} neighbours
 */
function spread(layer, neighbours) {
  for (const cell of layer) {
    // A transform lines up with transforms, and lanes go around.
    const all = neighbours(cell);
    const near = cell.node && all.some((other) => other.node) ? all.filter((other) => other.node) : all;
    cell.x = near.length > 0 ? near.reduce((sum, other) => sum + other.x, 0) / near.length : cell.x;
  }
  layer.sort((a, b) => a.x - b.x);

  /** @type {{count: number, weight: number, left: number, width: number}[]} */
  const blocks = [];
  for (const cell of layer) {
    const width = cell.width + GAP.across;
    let block = { count: 1, weight: cell.node ? 1 : 0.001, left: cell.x - width / 2, width };
    for (let last = blocks.at(-1); last && last.left + last.width > block.left; last = blocks.at(-1)) {
      const weight = last.weight + block.weight;
      const left = (last.left * last.weight + (block.left - last.width) * block.weight) / weight;
      block = { count: last.count + block.count, weight, left, width: last.width + block.width };
      blocks.pop();
    }
    blocks.push(block);
  }

  let first = 0;
  for (let { count, left } of blocks) {
    for (const cell of layer.slice(first, (first += count))) {
      cell.x = left + (cell.width + GAP.across) / 2;
      left += cell.width + GAP.across;
    }
  }
}

/**
 * Sets each cell's y. Layers stand further apart where wires have far to go sideways.
 * @param {Cell[][]} layers
 * @param {number} top
 * @returns {number[]} Where each layer ends.
 */
function stack(layers, top) {
  return layers.map((layer) => {
    layer.forEach((cell) => (cell.y = top));
    const bottom = layer.reduce((most, cell) => Math.max(most, top + cell.height), top);
    const reach = layer.flatMap((cell) => cell.below.map(({ to }) => Math.abs(to.x - cell.x))).reduce((most, each) => Math.max(most, each), -1);
    top = bottom + (reach < 0 ? PADDING : Math.min(GAP.most, GAP.down + reach / 10));
    return bottom;
  });
}

/**
 * @param {Inside} inside
 * @param {number} left
 * @param {number} top
 * @param {Layout} layout
 */
function flatten({ cells, bottoms }, left, top, layout) {
  for (const { node, inside, x, y, width, height, below, rank: layer } of cells) {
    for (const { to, side } of below) {
      layout.wires.push({ x1: left + x, y1: top + y + height, bend: top + bottoms[layer], x2: left + to.x, y2: top + to.y, side, arrow: to.node !== null });
    }
    if (node) {
      const box = { node, x: left + x - width / 2, y: top + y, width, height, open: inside !== null };
      layout.boxes.push(box);
      if (inside) {
        flatten(inside, box.x, box.y, layout);
      }
    }
  }
}
