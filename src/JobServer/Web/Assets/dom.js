// Builds and updates elements. A job's author chooses much of the text, so strings only ever become text nodes and attribute
// values, never markup.

/**
 * @typedef {Node | string | null | undefined | false} Child
 * @typedef {Record<string, string | number | boolean | null | undefined>} Attributes
 */

/**
 * Empty children are left out, so that a caller can write `condition && h(...)`.
 * @param {Child[]} children
 */
function toNodes(children) {
  const nodes = [];
  for (const child of children) {
    if (child) {
      nodes.push(typeof child === "string" ? new Text(child) : child);
    }
  }
  return nodes;
}

/**
 * Makes an element, as in h("a", { href }, "text").
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Attributes} attributes Those that are false or null are left out, and true stands for a bare attribute.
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
export function searchBox(label, value = "") {
  return h("input", { type: "search", placeholder: label, "aria-label": label, value });
}

/**
 * Gives an element new children, but changes only what differs, so that focus and selected text outlive a refresh.
 * Old nodes stay in place of new ones, so listeners belong on the parent.
 * @param {Element} parent
 * @param {Child[]} children
 */
export function patch(parent, children) {
  const nodes = toNodes(children);
  const oldNodes = [...parent.childNodes];
  for (const surplus of oldNodes.slice(nodes.length)) {
    surplus.remove();
  }
  for (const [index, node] of nodes.entries()) {
    const old = oldNodes[index];
    if (!old) {
      parent.append(node);
    } else if (old instanceof HTMLElement && node instanceof HTMLElement && old.tagName === node.tagName) {
      copyAttributes(node, old);
      patch(old, [...node.childNodes]);
    } else if (!old.isEqualNode(node)) {
      old.replaceWith(node);
    }
  }
}

/**
 * The value of a data attribute on what an event hit, or around it.
 * @param {Event} event
 * @param {string} name
 */
export function dataAt(event, name) {
  if (!(event.target instanceof Element)) {
    return null;
  }
  const attribute = `data-${name}`;
  const holder = event.target.closest(`[${attribute}]`);
  return holder ? holder.getAttribute(attribute) : null;
}

/**
 * @param {HTMLElement} from
 * @param {HTMLElement} to
 */
function copyAttributes(from, to) {
  for (const name of to.getAttributeNames()) {
    // Whether a <details> is open is the reader's choice.
    if (name !== "open" && !from.hasAttribute(name)) {
      to.removeAttribute(name);
    }
  }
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
