// A scrolling window onto a large picture, which can be zoomed and dragged. It knows nothing of what the picture shows.
// Positions are in the picture's own units, unless they are said to be pixels of the screen.
import { h } from "./dom.js";

/** @typedef {{left: number, top: number, right: number, bottom: number}} Area */

const MIN_SCALE = 0.25;
const MAX_SCALE = 1.5;

/** Without this room to spare, rounding would bring scrollbars to a picture that just fits. */
const FIT_MARGIN_PIXELS = 2;

/** A press that moves no further than this is a click. */
const MAX_CLICK_PIXELS = 4;

const LEFT_BUTTON = 0;

export class Viewport {
  scale = 1;
  /** Whether the last press of the mouse became a drag. The browser sends a click after it all the same. */
  wasDragged = false;
  #size = { width: 0, height: 0 };
  /** Holds the picture, and is scaled by a CSS transform. */
  #world;
  /** Has the scaled size, since a transform does not change how far an element scrolls. */
  #extent;

  /**
   * @param {import("./dom.js").Attributes} attributes Of the element that scrolls.
   * @param {Node[]} picture
   */
  constructor(attributes, picture) {
    this.#world = h("div", { class: "world" }, ...picture);
    this.#extent = h("div", { class: "extent" }, this.#world);
    this.element = h("div", attributes, this.#extent);
    this.element.addEventListener("pointerdown", (event) => this.#startDrag(event));
  }

  /** @param {{width: number, height: number}} size Of the whole picture. */
  setSize({ width, height }) {
    this.#size = { width, height };
    this.setScale(this.scale);
  }

  /** @param {number} scale */
  setScale(scale) {
    this.scale = Math.min(MAX_SCALE, Math.max(MIN_SCALE, scale));
    this.#world.style.transform = `scale(${this.scale})`;
    this.#extent.style.width = `${this.#size.width * this.scale}px`;
    this.#extent.style.height = `${this.#size.height * this.scale}px`;
  }

  /** The scale at which the whole picture would be in sight, without enlarging it. */
  scaleToFit() {
    const across = (this.element.clientWidth - FIT_MARGIN_PIXELS) / this.#size.width;
    const down = (this.element.clientHeight - FIT_MARGIN_PIXELS) / this.#size.height;
    return Math.min(1, across, down);
  }

  /** @returns {Area} The part of the picture that is in sight, with a margin around it. */
  visibleArea(marginPixels = 0) {
    const { scrollLeft, scrollTop, clientWidth, clientHeight } = this.element;

    // A picture that is smaller than the window is centred in it, which gives it an offset.
    const left = (scrollLeft - this.#extent.offsetLeft - marginPixels) / this.scale;
    const top = (scrollTop - this.#extent.offsetTop - marginPixels) / this.scale;
    const width = (clientWidth + 2 * marginPixels) / this.scale;
    const height = (clientHeight + 2 * marginPixels) / this.scale;
    return { left, top, right: left + width, bottom: top + height };
  }

  /**
   * @param {number} x
   * @param {number} y
   */
  centreOn(x, y) {
    const { clientWidth, clientHeight } = this.element;
    this.element.scrollTo(x * this.scale - clientWidth / 2, y * this.scale - clientHeight / 2);
  }

  /**
   * @param {number} dx
   * @param {number} dy
   */
  moveBy(dx, dy) {
    this.element.scrollBy(dx * this.scale, dy * this.scale);
  }

  /**
   * Only the mouse needs this. Touch and scrollbars move the picture by themselves.
   * @param {PointerEvent} press
   */
  #startDrag(press) {
    this.wasDragged = false;
    const { scrollLeft, scrollTop, clientWidth, clientHeight } = this.element;
    const isOnScrollbar =
      press.target === this.element && (press.offsetX >= clientWidth || press.offsetY >= clientHeight);
    if (press.pointerType !== "mouse" || press.button !== LEFT_BUTTON || isOnScrollbar) {
      return;
    }

    /** @param {PointerEvent} move */
    const follow = (move) => {
      const dx = move.clientX - press.clientX;
      const dy = move.clientY - press.clientY;
      if (Math.hypot(dx, dy) > MAX_CLICK_PIXELS) {
        this.wasDragged = true;
      }
      this.element.scrollTo(scrollLeft - dx, scrollTop - dy);
    };

    // The listeners are on the window, so that the drag goes on when the pointer leaves the graph.
    const drag = new AbortController();
    window.addEventListener("pointermove", follow, { signal: drag.signal });
    window.addEventListener("pointerup", () => drag.abort(), { signal: drag.signal });
  }
}
