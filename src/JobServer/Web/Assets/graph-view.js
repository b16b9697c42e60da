// The pipeline's graph, in which transforms are selected and composites folded. Only what is in sight is in the page, so a large
// pipeline costs little. To the keyboard and to screen readers it is a tree.
import { dataAt, h, patch } from "./dom.js";
import { drawBox, WireLayer } from "./graph-draw.js";
import { CARD, layOut } from "./graph-layout.js";
import { Viewport } from "./graph-viewport.js";

/**
 * @typedef {import("./graph-layout.js").Box} Box
 * @typedef {import("./graph-layout.js").Wire} Wire
 * @typedef {import("./graph-viewport.js").Area} Area
 * @typedef {import("./pipeline.js").TreeNode} TreeNode
 */

const ZOOM_PER_STEP = 1.25;
const WHEEL_PIXELS_PER_STEP = 50;
const MIN_LEGIBLE_SCALE = 0.75;

/** What is this near to the edge is drawn too, so that scrolling shows no gaps. */
const OVERSCAN_PIXELS = 200;
const MAX_WIRES = 1500;

export class GraphView {
  /** @type {?TreeNode} */
  selected = null;
  #tree;
  #onSelect;
  #layout;
  #pendingFrame = 0;
  #wires = new WireLayer();
  #boxes = h("div");
  #viewport = new Viewport({ class: "graph", tabindex: 0, role: "tree", "aria-label": "Pipeline" }, [
    this.#boxes,
    this.#wires.element,
  ]);
  element = this.#viewport.element;

  /**
   * @param {import("./pipeline.js").PipelineTree} tree
   * @param {() => void} onSelect
   */
  constructor(tree, onSelect) {
    this.#tree = tree;
    this.#onSelect = onSelect;
    this.#layout = layOut(tree.root);
    this.#viewport.setSize(this.#layout);
    new ResizeObserver(() => this.#drawInNextFrame()).observe(this.element);
    this.element.addEventListener("scroll", () => this.#drawInNextFrame());
    this.element.addEventListener("keydown", (event) => this.#onKey(event));
    this.element.addEventListener("click", (event) => this.#onClick(event));
    this.element.addEventListener("wheel", (event) => this.#onWheel(event), { passive: false });
  }

  draw() {
    const area = this.#viewport.visibleArea(OVERSCAN_PIXELS);
    this.#wires.draw(wiresToDraw(this.#layout.wires, area));

    // The selected box is drawn even out of sight, since aria-activedescendant points to it.
    const boxes = this.#layout.boxes.filter((box) => box.node === this.selected || boxOverlaps(box, area));
    const elements = boxes.map((box) => drawBox(box, this.#tree, box.node === this.selected));
    patch(this.#boxes, elements);
    this.element.setAttribute("aria-activedescendant", this.selected ? `transform-${this.selected.index}` : "");
  }

  /**
   * Selects a transform, unfolds whatever hides it, and brings it into sight.
   * @param {?TreeNode} node Null selects nothing.
   */
  select(node) {
    this.selected = node;
    if (node) {
      this.#unfoldAncestors(node);
      this.#bringIntoSight(node);
    }
    this.draw();
    this.#onSelect();
  }

  /** @param {boolean} open */
  setAllOpen(open) {
    for (const node of this.#tree.nodes) {
      node.open = open;
    }
    this.#layOutAgain();
    this.fitLegibly();

    // To keep a selection inside a composite would unfold that composite again.
    this.select(this.selected && !open ? this.selected.outermost() : this.selected);
  }

  /** Shows as much of the graph as it can, from the top. */
  fit(minScale = 0) {
    this.#viewport.setScale(Math.max(this.#viewport.scaleToFit(), minScale));
    const { boxes } = this.#layout;
    if (boxes.length > 0) {
      const topmost = boxes.reduce((best, box) => (box.y < best.y ? box : best));
      this.#viewport.centreOn(middleOf(topmost), 0);
    }
    this.draw();
  }

  /** Like fit(), but it prefers scrolling to small print. */
  fitLegibly() {
    this.fit(MIN_LEGIBLE_SCALE);
  }

  /** @param {number} steps Positive to zoom in. The middle of the view stays where it is. */
  zoom(steps) {
    const { left, top, right, bottom } = this.#viewport.visibleArea();
    this.#viewport.setScale(this.#viewport.scale * ZOOM_PER_STEP ** steps);
    this.#viewport.centreOn((left + right) / 2, (top + bottom) / 2);
    this.draw();
  }

  #drawInNextFrame() {
    cancelAnimationFrame(this.#pendingFrame);
    this.#pendingFrame = requestAnimationFrame(() => this.draw());
  }

  #layOutAgain() {
    this.#layout = layOut(this.#tree.root);
    this.#viewport.setSize(this.#layout);
  }

  /** @param {TreeNode} node */
  #boxOf(node) {
    return this.#layout.boxes.find((box) => box.node === node);
  }

  /** @param {TreeNode} node */
  #unfoldAncestors(node) {
    const folded = node.ancestors().filter((ancestor) => !ancestor.open);
    for (const ancestor of folded) {
      ancestor.open = true;
    }
    if (folded.length > 0) {
      this.#layOutAgain();
    }
  }

  /**
   * An open composite may be larger than the view, so only the middle of its header counts.
   * @param {TreeNode} node
   */
  #bringIntoSight(node) {
    const box = this.#boxOf(node);
    if (!box) {
      return;
    }
    const area = this.#viewport.visibleArea();
    const middle = middleOf(box);
    const fitsAcross = middle - CARD.width / 2 >= area.left && middle + CARD.width / 2 <= area.right;
    const fitsDown = box.y >= area.top && box.y + CARD.height <= area.bottom;
    if (!fitsAcross || !fitsDown) {
      this.#viewport.centreOn(middle, box.y + CARD.height / 2);
    }
  }

  /**
   * Folds or unfolds a composite, and keeps its header where it is on the screen.
   * @param {TreeNode} node
   */
  #toggle(node) {
    const before = this.#positionInView(node);
    node.open = !node.open;
    this.#layOutAgain();
    const after = this.#positionInView(node);
    this.#viewport.moveBy(after.x - before.x, after.y - before.y);
    this.select(node);
  }

  /** @param {TreeNode} node */
  #positionInView(node) {
    const box = this.#boxOf(node);
    if (!box) {
      return { x: 0, y: 0 };
    }
    const area = this.#viewport.visibleArea();
    return { x: middleOf(box) - area.left, y: box.y - area.top };
  }

  /** @param {MouseEvent} event */
  #onClick(event) {
    if (this.#viewport.wasDragged) {
      return;
    }
    const index = dataAt(event, "node");
    if (index === null) {
      this.select(null);
      return;
    }

    // The fold control toggles on the first click, so that a double click does not undo itself. The rest of a box needs two.
    const node = this.#tree.nodes[Number(index)];
    const clickCount = event.detail;
    const isOnFoldControl = dataAt(event, "fold") !== null;
    const toggles = isOnFoldControl ? clickCount < 2 : clickCount === 2;
    if (toggles) {
      this.#toggle(node);
    } else {
      this.select(node);
    }
  }

  /** @param {KeyboardEvent} event */
  #onKey(event) {
    if (event.ctrlKey || event.metaKey || event.altKey) {
      return;
    }

    // With nothing selected the index is -1, so the next box is the first.
    const { boxes } = this.#layout;
    const index = boxes.findIndex((box) => box.node === this.selected);
    const isOpen = index >= 0 && boxes[index].open;
    switch (event.key) {
      case "ArrowDown":
        this.#selectBox(index + 1);
        break;
      case "ArrowUp":
        this.#selectBox(Math.max(0, index - 1));
        break;
      case "ArrowRight":
        if (index < 0 || isOpen) {
          this.#selectBox(index + 1);
        } else {
          this.#toggleSelected();
        }
        break;
      case "ArrowLeft":
        if (isOpen) {
          this.#toggleSelected();
        } else {
          this.select(this.selected?.ancestors()[0] ?? this.selected);
        }
        break;
      case "Home":
        this.#selectBox(0);
        break;
      case "End":
        this.#selectBox(boxes.length - 1);
        break;
      case "Enter":
      case " ":
        this.#toggleSelected();
        break;
      case "Escape":
        this.select(null);
        break;
      case "+":
      case "=":
        this.zoom(1);
        break;
      case "-":
        this.zoom(-1);
        break;
      case "0":
        this.fit();
        break;
      default:
        return;
    }
    event.preventDefault();
  }

  /** @param {number} index If there is no such box, the selection stays. */
  #selectBox(index) {
    this.select(this.#layout.boxes[index]?.node ?? this.selected);
  }

  #toggleSelected() {
    if (this.selected?.isComposite) {
      this.#toggle(this.selected);
    }
  }

  /**
   * Browsers also report a pinch on a touchpad as a wheel event with the control key.
   * @param {WheelEvent} event
   */
  #onWheel(event) {
    if (event.ctrlKey || event.metaKey) {
      event.preventDefault();
      const steps = -event.deltaY / WHEEL_PIXELS_PER_STEP;
      this.zoom(Math.max(-1, Math.min(1, steps)));
    }
  }
}

/** @param {Box} box */
function middleOf(box) {
  return box.x + box.width / 2;
}

/**
 * @param {Box} box
 * @param {Area} area
 */
function boxOverlaps({ x, y, width, height }, area) {
  return x < area.right && x + width > area.left && y < area.bottom && y + height > area.top;
}

/**
 * The wires that cross an area. Where there are thousands, it keeps those whose middles are nearest to the area's.
 * @param {Wire[]} wires
 * @param {Area} area
 */
function wiresToDraw(wires, { left, top, right, bottom }) {
  const crossing = wires.filter(({ x1, y1, x2, y2 }) => {
    const overlapsAcross = Math.min(x1, x2) < right && Math.max(x1, x2) > left;
    const overlapsDown = Math.min(y1, y2) < bottom && Math.max(y1, y2) > top;
    return overlapsAcross && overlapsDown;
  });
  if (crossing.length <= MAX_WIRES) {
    return crossing;
  }

  const centreX = (left + right) / 2;
  const centreY = (top + bottom) / 2;
  /** @param {Wire} wire */
  const distance = ({ x1, y1, x2, y2 }) => Math.hypot((x1 + x2) / 2 - centreX, (y1 + y2) / 2 - centreY);
  crossing.sort((a, b) => distance(a) - distance(b));
  return crossing.slice(0, MAX_WIRES);
}
