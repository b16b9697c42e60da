// Builds the page. Strings only ever become text nodes and attribute values, never markup.

/**
 * @typedef {Node | string | null | undefined | false} Child
 * @typedef {Record<string, string | number | boolean | null | undefined>} Attributes
 */

/** @param {Child[]} children */
const toNodes = (children) => children.flatMap((child) => (!child ? [] : [typeof child === "string" ? new Text(child) : child]));

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Attributes} attributes Those that are false or null are left out.
 * @param {Child[]} children
 */
export function h(tag, attributes = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== false && value !== null && value !== undefined) {
      setAttribute(element, name, value === true ? "" : String(value));
    }
  }
  element.append(...toNodes(children));
  return element;
}

/**
 * @param {string} label
 * @param {() => void} onClick
 * @param {Attributes} attributes
 */
export function button(label, onClick, attributes = {}) {
  const element = h("button", { type: "button", ...attributes }, label);
  element.addEventListener("click", onClick);
  return element;
}

/**
 * @param {string} label
 * @param {string} value
 */
export const searchBox = (label, value = "") => h("input", { type: "search", placeholder: label, "aria-label": label, value });

/**
 * Gives an element new children, but changes only what differs, so that focus and selected text outlive a refresh.
 * Old nodes stay in place of new ones, so listeners belong on the parent.
 * @param {Element} parent
 * @param {Child[]} children
 */
export function patch(parent, children) {
  const nodes = toNodes(children);
  const current = [...parent.childNodes];
  current.slice(nodes.length).forEach((node) => node.remove());
  nodes.forEach((node, index) => {
    const old = current[index];
    if (!old) {
      parent.append(node);
    } else if (old instanceof HTMLElement && node instanceof HTMLElement && old.tagName === node.tagName) {
      copyAttributes(node, old);
      patch(old, [...node.childNodes]);
    } else if (!old.isEqualNode(node)) {
      old.replaceWith(node);
    }
  });
}

/**
 * The value of a data attribute on what an event hit, or around it.
 * @param {Event} event
 * @param {string} name
 */
export function dataAt(event, name) {
  return event.target instanceof Element ? (event.target.closest(`[data-${name}]`)?.getAttribute(`data-${name}`) ?? null) : null;
}

/**
 * @param {HTMLElement} from
 * @param {HTMLElement} to
 */
function copyAttributes(from, to) {
  // Whether a <details> is open is the reader's choice.
  to.getAttributeNames().filter((name) => name !== "open" && !from.hasAttribute(name)).forEach((name) => to.removeAttribute(name));
  for (const { name, value } of from.attributes) {
    if (to.getAttribute(name) !== value) {
      setAttribute(to, name, value);
    }
  }
}

/**
 * @param {HTMLElement} element
 * @param {string} name
 * @param {string} value
 */
function setAttribute(element, name, value) {
  // The content security policy forbids the style attribute, but not the object model.
  if (name === "style") {
    element.style.cssText = value;
  } else {
    element.setAttribute(name, value);
  }
}
