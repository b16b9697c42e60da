// The pipeline's graph, which pans, zooms and folds. Only what is in sight is in the page, so size costs little.
// To the keyboard and to screen readers it is a tree.
import { dataAt, h, patch } from "./dom.js";
import { drawBox, WireLayer } from "./graph-draw.js";
import { CARD, layOut } from "./graph-layout.js";

/** @typedef {import("./pipeline.js").TreeNode} TreeNode */

const ZOOM = { least: 0.25, most: 1.5, step: 1.25, leastAtFirst: 0.75 };
const OVERSCAN = 200;
const MAX_WIRES = 1500;
const DRAG_PIXELS = 4;

export class GraphView {
  /** @type {?TreeNode} */
  selected = null;
  #tree;
  #onSelect;
  #layout;
  #scale = 1;
  #frame = 0;
  #dragged = false;
  #wires = new WireLayer();
  #boxes = h("div");
  #world = h("div", { class: "world" }, this.#boxes, this.#wires.element);
  #extent = h("div", { class: "extent" }, this.#world);
  element = h("div", { class: "graph", tabindex: 0, role: "tree", "aria-label": "Pipeline" }, this.#extent);

  /**
   * @param {import("./pipeline.js").PipelineTree} tree
   * @param {() => void} onSelect
   */
  constructor(tree, onSelect) {
    this.#tree = tree;
    this.#onSelect = onSelect;
    this.#layout = layOut(tree.root);
    new ResizeObserver(() => this.#drawSoon()).observe(this.element);
    this.element.addEventListener("scroll", () => this.#drawSoon());
    this.element.addEventListener("keydown", (event) => this.#onKey(event));
    this.element.addEventListener("click", (event) => this.#onClick(event));
    this.element.addEventListener("pointerdown", (event) => this.#startDrag(event));
    this.element.addEventListener("wheel", (event) => this.#onWheel(event), { passive: false });
  }

  draw() {
    const { left, top, right, bottom } = this.#sight(OVERSCAN);
    const boxes = this.#layout.boxes.filter(({ node, x, y, width, height }) => node === this.selected || (x < right && x + width > left && y < bottom && y + height > top));
    const wires = this.#layout.wires.filter(({ x1, y1, x2, y2 }) => Math.min(x1, x2) < right && Math.max(x1, x2) > left && Math.min(y1, y2) < bottom && Math.max(y1, y2) > top);

    // Where thousands of wires cross the view, those that end nearest say the most.
    /** @param {import("./graph-layout.js").Wire} wire */
    const distance = ({ x1, y1, x2, y2 }) => Math.hypot((x1 + x2 - left - right) / 2, (y1 + y2 - top - bottom) / 2);
    this.#wires.draw(wires.length > MAX_WIRES ? wires.sort((a, b) => distance(a) - distance(b)).slice(0, MAX_WIRES) : wires);
    patch(this.#boxes, boxes.map((box) => drawBox(box, this.#tree, box.node === this.selected)));
    this.element.setAttribute("aria-activedescendant", this.selected ? `transform-${this.selected.index}` : "");
  }

  /**
   * Unfolds whatever hides the transform, and brings it into sight.
   * @param {?TreeNode} node
   */
  select(node) {
    const folded = node?.lineage().slice(1).filter((each) => !each.open) ?? [];
    if (folded.length > 0) {
      folded.forEach((each) => (each.open = true));
      this.#arrange();
    }
    this.selected = node;
    const [box, sight] = [this.#boxOf(node), this.#sight(0)];
    if (box) {
      const middle = box.x + box.width / 2;
      if (middle - CARD.width / 2 < sight.left || middle + CARD.width / 2 > sight.right || box.y < sight.top || box.y + CARD.height > sight.bottom) {
        this.#centre(middle, box.y + CARD.height / 2);
      }
    }
    this.draw();
    this.#onSelect();
  }

  /** @param {boolean} open */
  foldAll(open) {
    this.#tree.nodes.forEach((node) => (node.open = open));
    this.#arrange();
    this.fit(true);
    this.select(open ? this.selected : (this.selected?.lineage().at(-1) ?? null));
  }

  /** @param {boolean} legible Prefers scrolling to small print. */
  fit(legible) {
    const { width, height, boxes } = this.#layout;
    const scale = Math.min(1, (this.element.clientWidth - 2) / width, (this.element.clientHeight - 2) / height);
    this.#setScale(Math.max(scale, legible ? ZOOM.leastAtFirst : ZOOM.least));
    const first = boxes.reduce((best, box) => (box.y < best.y ? box : best), boxes[0]);
    this.#centre(first ? first.x + first.width / 2 : 0, 0);
    this.draw();
  }

  /** @param {number} steps */
  zoom(steps) {
    const { left, top, right, bottom } = this.#sight(0);
    this.#setScale(this.#scale * ZOOM.step ** steps);
    this.#centre((left + right) / 2, (top + bottom) / 2);
    this.draw();
  }

  #drawSoon() {
    cancelAnimationFrame(this.#frame);
    this.#frame = requestAnimationFrame(() => this.draw());
  }

  #arrange() {
    this.#layout = layOut(this.#tree.root);
    this.#setScale(this.#scale);
  }

  /** @param {number} scale */
  #setScale(scale) {
    this.#scale = Math.min(ZOOM.most, Math.max(ZOOM.least, scale));
    this.#world.style.transform = `scale(${this.#scale})`;
    this.#extent.style.width = `${this.#layout.width * this.#scale}px`;
    this.#extent.style.height = `${this.#layout.height * this.#scale}px`;
  }

  /** @param {?TreeNode} node */
  #boxOf(node) {
    return this.#layout.boxes.find((box) => box.node === node);
  }

  /**
   * The part of the layout that is in sight.
   * @param {number} margin In pixels of the screen.
   */
  #sight(margin) {
    const { scrollLeft, scrollTop, clientWidth, clientHeight } = this.element;
    const left = (scrollLeft - this.#extent.offsetLeft - margin) / this.#scale;
    const top = (scrollTop - this.#extent.offsetTop - margin) / this.#scale;
    return { left, top, right: left + (clientWidth + 2 * margin) / this.#scale, bottom: top + (clientHeight + 2 * margin) / this.#scale };
  }

  /**
   * @param {number} x
   * @param {number} y
   */
  #centre(x, y) {
    this.element.scrollTo(x * this.#scale - this.element.clientWidth / 2, y * this.#scale - this.element.clientHeight / 2);
  }

  /**
   * Keeps the composite's heading where it is on the screen.
   * @param {TreeNode} node
   */
  #toggle(node) {
    const place = () => {
      const [box, sight] = [this.#boxOf(node), this.#sight(0)];
      return box ? [box.x + box.width / 2 - sight.left, box.y - sight.top] : [0, 0];
    };
    const before = place();
    node.open = !node.open;
    this.#arrange();
    const after = place();
    this.element.scrollBy((after[0] - before[0]) * this.#scale, (after[1] - before[1]) * this.#scale);
    this.select(node);
  }

  /** @param {MouseEvent} event */
  #onClick(event) {
    const node = this.#tree.nodes[Number(dataAt(event, "node") ?? -1)] ?? null;
    const onFold = dataAt(event, "fold") !== null;
    if (this.#dragged) {
      return;
    }
    if (node && (onFold ? event.detail < 2 : event.detail === 2)) {
      this.#toggle(node);
    } else {
      this.select(node);
    }
  }

  /** @param {KeyboardEvent} event */
  #onKey(event) {
    const { boxes } = this.#layout;
    const index = boxes.findIndex((box) => box.node === this.selected);
    const box = boxes[index];
    /** @param {number} to */
    const go = (to) => this.select(boxes[to]?.node ?? this.selected);
    const toggle = () => box?.node.children.length && this.#toggle(box.node);
    /** @type {Record<string, (() => unknown) | undefined>} */
    const actions = {
      ArrowDown: () => go(index + 1),
      ArrowUp: () => go(Math.max(0, index - 1)),
      ArrowRight: () => (!box || box.open ? go(index + 1) : toggle()),
      ArrowLeft: () => (box?.open ? toggle() : this.select(box?.node.lineage()[1] ?? this.selected)),
      Home: () => go(0),
      End: () => go(boxes.length - 1),
      Enter: toggle,
      " ": toggle,
      Escape: () => this.select(null),
      "+": () => this.zoom(1),
      "=": () => this.zoom(1),
      "-": () => this.zoom(-1),
      0: () => this.fit(false),
    };
    const action = event.ctrlKey || event.metaKey || event.altKey ? undefined : actions[event.key];
    if (action) {
      event.preventDefault();
      action();
    }
  }

  /** @param {WheelEvent} event */
  #onWheel(event) {
    if (event.ctrlKey || event.metaKey) {
      event.preventDefault();
      this.zoom(Math.max(-1, Math.min(1, -event.deltaY / 50)));
    }
  }

  /** @param {PointerEvent} down */
  #startDrag(down) {
    this.#dragged = false;
    const onScrollbar = down.target === this.element && (down.offsetX >= this.element.clientWidth || down.offsetY >= this.element.clientHeight);
    if (down.pointerType !== "mouse" || down.button !== 0 || onScrollbar) {
      return;
    }
    const { scrollLeft, scrollTop } = this.element;
    const ended = new AbortController();
    /** @param {PointerEvent} move */
    const follow = (move) => {
      const [dx, dy] = [move.clientX - down.clientX, move.clientY - down.clientY];
      this.#dragged ||= Math.hypot(dx, dy) > DRAG_PIXELS;
      this.element.scrollTo(scrollLeft - dx, scrollTop - dy);
    };
    window.addEventListener("pointermove", follow, { signal: ended.signal });
    window.addEventListener("pointerup", () => ended.abort(), { signal: ended.signal });
  }
}
