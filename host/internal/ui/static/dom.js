// Views describe what they want as plain objects, and patch changes only what differs. Elements therefore outlive a
// refresh, and with them focus, selection, scrolling and what is typed. Strings only ever become text nodes.

/**
 * @typedef {Record<string, any>} Props Attributes, and `on…` handlers. `key` tells siblings apart, and `mount` is
 *   called once the element is in the page.
 * @typedef {{tag: string, props: Props, children: (VNode | string)[]}} VNode
 * @typedef {VNode | string | number | boolean | null | undefined | Children} Child
 * @typedef {Array<Child>} Children
 */

/** @type {WeakMap<Node, {key: string, props: Props}>} */
const drawn = new WeakMap();

/**
 * Describes an element. A child that is false or null leaves an empty text, so that its siblings keep their places.
 * @param {string} selector A tag with classes, as in "div.card".
 * @param {Props | null} [props]
 * @param {...Child} children
 * @returns {VNode}
 */
export function h(selector, props, ...children) {
  const [tag, ...classes] = selector.split(".");
  const flat = /** @type {any[]} */ (children).flat(Infinity);
  return {
    tag,
    props: { ...props, class: [...classes, props?.class].filter(Boolean).join(" ") || null },
    children: flat.map((child) => (child == null || typeof child === "boolean" ? "" : child.tag ? child : String(child))),
  };
}

/**
 * Makes an element's children match a description.
 * @param {Element} parent
 * @param {(VNode | string)[]} children
 */
export function patch(parent, children) {
  const old = new Map([...parent.childNodes].map((node) => [drawn.get(node)?.key, node]));
  let place = 0;
  const wanted = children.map((child) => {
    const own = typeof child === "string" ? undefined : child.props.key;
    const key = `${typeof child === "string" ? "" : child.tag}${own === undefined ? `@${place++}` : `=${own}`}`;
    const node = old.get(key) ?? create(parent, child);
    old.delete(key);
    return { child, key, node };
  });
  // Removing first spares the others a move, which would cost them focus.
  const kept = new Set(wanted.map(({ node }) => node));
  [...parent.childNodes].filter((node) => !kept.has(node)).forEach((node) => node.remove());
  let next = parent.firstChild;
  for (const { child, key, node } of wanted) {
    if (node === next) next = node.nextSibling;
    else parent.insertBefore(node, next);
    const before = drawn.get(node);
    drawn.set(node, { key, props: typeof child === "string" ? {} : child.props });
    if (typeof child === "string") {
      if (node.nodeValue !== child) node.nodeValue = child;
      continue;
    }
    const element = /** @type {Element} */ (node);
    assign(element, before?.props ?? {}, child.props);
    patch(element, child.children);
    if (!before) child.props.mount?.(element);
  }
}

/** @param {Element} parent @param {VNode | string} child @returns {ChildNode} */
function create(parent, child) {
  if (typeof child === "string") return document.createTextNode(child);
  const isDrawing = child.tag === "svg" || parent instanceof SVGElement;
  return isDrawing ? document.createElementNS("http://www.w3.org/2000/svg", child.tag) : document.createElement(child.tag);
}

/** @param {Element} element @param {Props} before @param {Props} after */
function assign(element, before, after) {
  for (const name of Object.keys({ ...before, ...after })) {
    const value = after[name];
    if (value === before[name] || name === "key" || name === "mount") continue;
    if (name.startsWith("on")) Reflect.set(element, name, value ?? null);
    else if (value == null || value === false) element.removeAttribute(name);
    else element.setAttribute(name, value === true ? "" : value);
  }
}
