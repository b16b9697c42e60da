// A pipeline as a tree of transforms, with what flows between the parts of each composite, and how the job is faring in each.
import { sumOf } from "./numbers.js";

/**
 * @typedef {import("./api.js").Stage} Stage
 * @typedef {object} Link Data that passes between two parts of one composite.
 * @property {?TreeNode} from Null if it comes from outside the composite.
 * @property {?TreeNode} to Null if it leaves the composite.
 * @property {boolean} side It is only a side input.
 */

/** A transform takes the first of these states that any of its stages is in. */
const STATE_PRIORITY = ["RUNNING", "FAILED", "IDLE", "WAITING", "STOPPED", "DONE"];

/** One transform. The root of the tree stands for the whole pipeline, and is never drawn. */
export class TreeNode {
  /** @type {TreeNode[]} */
  children = [];
  /** @type {Map<string, Link>} The links between its parts, at most one for each pair. */
  links = new Map();
  open = false;
  /** How many primitive transforms it is or holds. */
  leafCount = 0;
  /** @type {?number} Its time, with that of its parts. Null if the SDK has reported none. */
  millis = null;
  /** @type {Stage[]} */
  stages = [];
  state = "";
  /** It is, or holds, the transform that the job's error names. */
  failed = false;

  /**
   * @param {import("./api.js").Transform} transform
   * @param {?TreeNode} parent
   * @param {number} index Its place in PipelineTree.nodes.
   */
  constructor(transform, parent, index) {
    /** @type {import("./api.js").Transform} */
    this.transform = transform;
    this.parent = parent;
    this.index = index;
    /** @type {number} */
    this.depth = parent ? parent.depth + 1 : 0;
    this.label = labelOf(transform.name, parent);
    /** Its place among its parent's parts, from 1. */
    this.position = parent ? parent.children.length + 1 : 1;
    parent?.children.push(this);
  }

  get isComposite() {
    return this.children.length > 0;
  }

  /** A failed stage has many transforms. Only the one that the error names shows as failed, and the others as stopped. */
  get shownState() {
    if (this.failed) {
      return "FAILED";
    }
    return this.state === "FAILED" ? "STOPPED" : this.state;
  }

  /** @returns {TreeNode[]} Itself and the composites that hold it, from the inside outwards, without the root. */
  lineage() {
    return this.parent ? [this, ...this.parent.lineage()] : [];
  }

  ancestors() {
    return this.lineage().slice(1);
  }

  /** @returns {TreeNode} The top-level transform that it is or is in. */
  outermost() {
    return this.lineage().at(-1) ?? this;
  }

  /** @returns {TreeNode[]} */
  descendants() {
    return this.children.flatMap((child) => [child, ...child.descendants()]);
  }

  /** @param {Stage} stage One that runs this transform, or a part of it. */
  addStage(stage) {
    this.stages.push(stage);
    if (this.state === "" || STATE_PRIORITY.indexOf(stage.state) <= STATE_PRIORITY.indexOf(this.state)) {
      this.state = stage.state;
    }
  }
}

/**
 * A transform's name starts with its parent's, which the box around it shows already.
 * @param {string} name
 * @param {?TreeNode} parent
 * @returns {string}
 */
function labelOf(name, parent) {
  const prefix = `${parent?.transform.name}/`;
  const extendsParent = name.startsWith(prefix) && name.length > prefix.length;
  return extendsParent ? name.slice(prefix.length) : name;
}

/** The model that the graph tab draws. Its shape is fixed, and update() brings in the job's progress. */
export class PipelineTree {
  root = new TreeNode({ id: "", name: "", urn: "", parent: null, inputs: [], sideInputs: [], outputs: [] }, null, -1);
  /** @type {Map<string, TreeNode>} */
  byId = new Map();
  /** @type {Map<string, number>} */
  #elements = new Map();

  /** @param {import("./api.js").Pipeline} pipeline */
  constructor({ transforms, collections }) {
    this.collections = new Map(collections.map((collection) => [collection.id, collection]));
    for (const [index, transform] of transforms.entries()) {
      const parent = transform.parent === null ? undefined : this.byId.get(transform.parent);
      this.byId.set(transform.id, new TreeNode(transform, parent ?? this.root, index));
    }

    /** Each comes after its parent, so in reverse each comes after all its parts. */
    this.nodes = [...this.byId.values()];
    this.#countLeaves();
    this.#linkLeaves();
    this.#openOnlyChildren();
  }

  /**
   * @param {import("./api.js").Detail} detail
   * @param {import("./api.js").Activity} activity
   */
  update({ job, stages }, activity) {
    this.#elements = new Map(Object.entries(activity.elements));
    const ownMillis = new Map(Object.entries(activity.millis));
    for (const node of [this.root, ...this.nodes]) {
      node.millis = ownMillis.get(node.transform.id) ?? null;
      node.stages = [];
      node.state = "";
      node.failed = false;
    }

    for (const node of this.nodes.toReversed()) {
      if (node.parent && node.millis !== null) {
        node.parent.millis = (node.parent.millis ?? 0) + node.millis;
      }
    }

    for (const stage of stages) {
      const nodesInStage = new Set(stage.transformIds.flatMap((id) => this.byId.get(id)?.lineage() ?? []));
      for (const node of nodesInStage) {
        node.addStage(stage);
      }
    }

    const failedNode = this.failedNode(job);
    if (failedNode) {
      for (const node of failedNode.lineage()) {
        node.failed = true;
      }
    }
  }

  /**
   * The transform that the job's error names, if any.
   * @param {import("./api.js").Job} job
   */
  failedNode(job) {
    return job.error?.transformId ? this.byId.get(job.error.transformId) : undefined;
  }

  /**
   * @param {string[]} collectionIds
   * @returns {?number} The elements in them all. Null if none of them has been counted.
   */
  elementCount(collectionIds) {
    const counts = collectionIds.map((id) => this.#elements.get(id)).filter((count) => count !== undefined);
    return counts.length > 0 ? sumOf(counts) : null;
  }

  /**
   * A transform's part of the whole pipeline's time, from 0 to 1.
   * @param {TreeNode} node
   */
  timeShare(node) {
    return (node.millis ?? 0) / Math.max(1, this.root.millis ?? 0);
  }

  #countLeaves() {
    for (const node of this.nodes.toReversed()) {
      if (!node.isComposite) {
        node.leafCount = 1;
      }
      const parent = node.parent ?? this.root;
      parent.leafCount += node.leafCount;
    }
  }

  /** Connects the producer of each collection to each of its readers. */
  #linkLeaves() {
    const leaves = this.nodes.filter((node) => !node.isComposite);

    /** @type {Map<string, TreeNode>} */
    const producers = new Map();
    for (const leaf of leaves) {
      // An empty composite passes its input on as its output, without making it.
      const { inputs, outputs } = leaf.transform;
      for (const id of outputs.filter((output) => !inputs.includes(output))) {
        producers.set(id, leaf);
      }
    }

    for (const leaf of leaves) {
      for (const id of leaf.transform.inputs) {
        connect(producers.get(id), leaf, false);
      }
      for (const id of leaf.transform.sideInputs) {
        connect(producers.get(id), leaf, true);
      }
    }
  }

  /** A graph of one box would show nothing, so a composite that is alone starts unfolded. */
  #openOnlyChildren() {
    let node = this.root;
    node.open = true;
    while (node.children.length === 1) {
      node = node.children[0];
      node.open = true;
    }
  }
}

/**
 * Climbs from both ends until they are parts of one composite, leaving a link out of or into each composite on the way.
 * For example, A/x to B/y gives three links: x to the exit of A, the entry of B to y, and A to B.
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

  // If two parts are joined by both a main input and a side input, the main one is drawn.
  const hasMainLink = composite.links.get(key)?.side === false;
  if (!hasMainLink) {
    composite.links.set(key, link);
  }
}
