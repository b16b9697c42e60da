// A pipeline as a tree of transforms, with what flows between the parts of each composite, and how the job is faring in each.

/**
 * @typedef {import("./api.js").Stage} Stage
 * @typedef {object} Link Data that passes between two parts of one composite.
 * @property {?TreeNode} from Null if it comes from outside the composite.
 * @property {?TreeNode} to Null if it leaves the composite.
 * @property {boolean} side It is only a side input.
 */

/** A transform takes the first of these states that any of its stages is in. */
const STATES = ["RUNNING", "FAILED", "IDLE", "WAITING", "STOPPED", "DONE"];

export class TreeNode {
  /** @type {TreeNode[]} */
  children = [];
  /** @type {Map<string, Link>} */
  links = new Map();
  open = false;
  leaves = 0;
  /** With its parts' time. Null if the SDK has reported none. @type {?number} */
  millis = null;
  /** @type {Stage[]} */
  stages = [];
  state = "";
  /** It is, or holds, the transform that the job's error names. */
  failed = false;

  /**
   * @param {import("./api.js").Transform} transform
   * @param {?TreeNode} parent
   * @param {number} index
   */
  constructor(transform, parent, index) {
    /** @type {import("./api.js").Transform} */
    this.transform = transform;
    this.parent = parent;
    this.index = index;
    /** @type {number} */
    this.depth = parent ? parent.depth + 1 : 0;
    const prefix = `${parent?.transform.name}/`;
    this.label = (transform.name.startsWith(prefix) && transform.name.slice(prefix.length)) || transform.name;
    this.position = parent?.children.push(this) ?? 1;
  }

  /** @returns {TreeNode[]} Itself and what holds it, without the root. */
  lineage() {
    return this.parent ? [this, ...this.parent.lineage()] : [];
  }
}

export class PipelineTree {
  root = new TreeNode({ id: "", name: "", urn: "", parent: null, inputs: [], sideInputs: [], outputs: [] }, null, -1);
  /** @type {Map<string, TreeNode>} */
  byId = new Map();
  /** @type {Map<string, number>} */
  #elements = new Map();

  /** @param {import("./api.js").Pipeline} pipeline */
  constructor({ transforms, collections }) {
    this.collections = new Map(collections.map((collection) => [collection.id, collection]));
    transforms.forEach((transform, index) => {
      const parent = transform.parent === null ? undefined : this.byId.get(transform.parent);
      this.byId.set(transform.id, new TreeNode(transform, parent ?? this.root, index));
    });

    /** Each comes after its parent. */
    this.nodes = [...this.byId.values()];
    for (const node of this.nodes.toReversed()) {
      node.leaves ||= 1;
      (node.parent ?? this.root).leaves += node.leaves;
    }
    this.#link(this.nodes.filter((node) => node.children.length === 0));

    // One box alone would say nothing.
    for (let node = this.root; node; node = node.children[node.children.length === 1 ? 0 : -1]) {
      node.open = true;
    }
  }

  /**
   * @param {import("./api.js").Detail} detail
   * @param {import("./api.js").Activity} activity
   */
  update({ job, stages }, activity) {
    const millis = new Map(Object.entries(activity.millis));
    this.#elements = new Map(Object.entries(activity.elements));
    for (const node of [this.root, ...this.nodes]) {
      Object.assign(node, { millis: millis.get(node.transform.id) ?? null, stages: [], state: "", failed: false });
    }
    for (const node of this.nodes.toReversed()) {
      if (node.parent && node.millis !== null) {
        node.parent.millis = (node.parent.millis ?? 0) + node.millis;
      }
    }
    for (const stage of stages) {
      const { state } = stage;
      for (const node of new Set(stage.transformIds.flatMap((id) => this.byId.get(id)?.lineage() ?? []))) {
        node.stages.push(stage);
        node.state = node.state && STATES.indexOf(node.state) < STATES.indexOf(state) ? node.state : state;
      }
    }
    this.culprit(job)?.lineage().forEach((node) => (node.failed = true));
  }

  /** @param {import("./api.js").Job} job */
  culprit(job) {
    return job.error?.transformId ? this.byId.get(job.error.transformId) : undefined;
  }

  /**
   * @param {string[]} collections
   * @returns {?number} Null if none of them has been counted.
   */
  elements(collections) {
    const counts = collections.flatMap((id) => this.#elements.get(id) ?? []);
    return counts.length > 0 ? counts.reduce((sum, count) => sum + count) : null;
  }

  /** @param {TreeNode[]} leaves */
  #link(leaves) {
    // An empty composite passes its input on as its output, without making it.
    const made = leaves.flatMap((leaf) => leaf.transform.outputs.filter((id) => !leaf.transform.inputs.includes(id)).map((id) => /** @type {const} */ ([id, leaf])));
    const producers = new Map(made);
    for (const leaf of leaves) {
      const { inputs, sideInputs } = leaf.transform;
      [...inputs, ...sideInputs].forEach((id, index) => connect(producers.get(id), leaf, index >= inputs.length));
    }
  }
}

/**
 * Climbs from both ends until they are parts of one composite, leaving a link out of or into each composite on the way.
 * @param {TreeNode | undefined} from
 * @param {TreeNode} to
 * @param {boolean} side
 */
function connect(from, to, side) {
  while (from?.parent && to.parent && from !== to) {
    if (from.parent === to.parent) {
      addLink(from.parent, { from, to, side });
      return;
    }
    if (from.depth > to.depth) {
      addLink(from.parent, { from, to: null, side });
      from = from.parent;
    } else {
      addLink(to.parent, { from: null, to, side });
      to = to.parent;
    }
  }
}

/**
 * @param {TreeNode} composite
 * @param {Link} link
 */
function addLink(composite, link) {
  const key = `${link.from?.index}>${link.to?.index}`;
  composite.links.set(key, { ...link, side: link.side && (composite.links.get(key)?.side ?? true) });
}
