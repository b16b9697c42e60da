// Pipelines of the TypeScript SDK that check their own results: node pipelines.cjs HOST:PORT
const assert = require("node:assert");
const Long = require("long");
const beam = require("apache-beam");
const { PortableRunner } = require("apache-beam/runners/portable_runner/runner");
const { requireForSerialization } = require("apache-beam/serialization");
const { sum } = require("apache-beam/transforms/combiners");

// The DoFns run in this process, so the last transform of each pipeline can leave its elements here.
let collected = [];
const collect = (element) => void collected.push(element);
const secondsToTimestamp = (seconds) => Long.fromNumber(seconds * 1000);
const sortedValues = ({ value }) => [...value].sort((a, b) => a - b).join(" ");
const longRow = (n) => ({ key: n % 100, text: "x".repeat(2000) });

// A function that uses a variable or an import of this file is serialized by name, and must be registered.
requireForSerialization("pipelines", { collect, secondsToTimestamp });

const runner = new PortableRunner({ jobEndpoint: process.argv[2], environmentType: "LOOPBACK" });

async function outputOf(pipeline) {
  collected = [];
  await runner.run((root) => pipeline(root).map(collect));
  return collected.toSorted();
}

function groupsIn(windows) {
  return outputOf((root) =>
    root
      .apply(beam.create([1, 2, 9, 11, 30]))
      .apply(beam.assignTimestamps(secondsToTimestamp))
      .apply(beam.windowInto(windows))
      .apply(beam.groupBy(() => "all"))
      .map(sortedValues),
  );
}

const tests = {
  async "flatten and combine"() {
    const sums = await outputOf((root) => {
      const first = root.apply(beam.create([1, 2, 3]));
      const second = root.apply(beam.withName("more", beam.create([4, 5])));
      const sumByParity = beam.groupBy((n) => (n % 2 ? "odd" : "even"), "parity").combining((n) => n, sum, "total");
      return beam
        .P([first, second])
        .apply(beam.flatten())
        .apply(sumByParity)
        .map(({ parity, total }) => `${parity} ${total}`);
    });

    assert.deepEqual(sums, ["even 6", "odd 9"]);
  },

  async "fixed windows"() {
    assert.deepEqual(await groupsIn(beam.fixedWindows(10)), ["1 2 9", "11", "30"]);
  },

  async sessions() {
    assert.deepEqual(await groupsIn(beam.sessions(5)), ["1 2", "30", "9 11"]);
  },

  async "several outputs and a side input"() {
    const scaled = await outputOf((root) => {
      const tagged = root.apply(beam.create([{ main: 1 }, { main: 2 }, { side: 10 }]));
      const { main, side } = tagged.apply(beam.split(["main", "side"]));
      return main.map((n, context) => n * context.factor.lookup(), { factor: beam.singletonSideInput(side) });
    });

    assert.deepEqual(scaled, [10, 20]);
  },

  // This uses map and not flatMap, because the SDK sends its buffer twice if that fills in the middle of a flatMap.
  async "more data than one message may hold"() {
    const lengths = await outputOf((root) =>
      root
        .apply(beam.create([...Array(6000).keys()]))
        .map(longRow)
        .apply(beam.groupBy("key"))
        .map(({ value }) => [...value].length),
    );

    assert.deepEqual(lengths, Array(100).fill(60));
  },

  async counters() {
    const result = await runner.run((root) =>
      root.apply(beam.create([1, 2, 3])).map((n, context) => context.total.increment(n), { total: beam.counter("total") }),
    );

    const counters = await result.counters();
    assert.equal(counters.total, 6);
  },

  async "an exception"() {
    const failing = runner.run((root) => root.apply(beam.impulse()).map(() => JSON.parse("no good")));

    await assert.rejects(failing, /FAILED/);
  },
};

async function main() {
  for (const [name, test] of Object.entries(tests)) {
    console.log(`Running ${name}`);
    await test();
  }

  // The SDK leaves its connections open, so the process would not end by itself.
  process.stdout.write(`passed: ${Object.keys(tests).length}\n`, () => process.exit(0));
}

void main();
