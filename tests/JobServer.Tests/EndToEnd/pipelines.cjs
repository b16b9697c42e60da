// Pipelines of the TypeScript SDK that check their own results: node pipelines.cjs HOST:PORT
const assert = require("node:assert");
const Long = require("long");
const beam = require("apache-beam");
const { PortableRunner } = require("apache-beam/runners/portable_runner/runner");
const { requireForSerialization } = require("apache-beam/serialization");
const { sum } = require("apache-beam/transforms/combiners");

let seen = [];
const keep = (element) => void seen.push(element);
const secondsToTimestamp = (seconds) => Long.fromNumber(seconds * 1000);
const describe = ({ value }) => [...value].sort((a, b) => a - b).join(" ");
const longRow = (n) => ({ key: n % 100, text: "x".repeat(2000) });
requireForSerialization("pipelines", { keep, secondsToTimestamp });

const runner = new PortableRunner({ jobEndpoint: process.argv[2], environmentType: "LOOPBACK" });

async function outputOf(pipeline) {
  seen = [];
  await runner.run((root) => pipeline(root).map(keep));
  return seen.toSorted();
}

function groupsIn(windows) {
  return outputOf((root) =>
    root
      .apply(beam.create([1, 2, 9, 11, 30]))
      .apply(beam.assignTimestamps(secondsToTimestamp))
      .apply(beam.windowInto(windows))
      .apply(beam.groupBy(() => "all"))
      .map(describe),
  );
}

const tests = {
  async "flatten and combine"() {
    const sums = await outputOf((root) =>
      beam
        .P([root.apply(beam.create([1, 2, 3])), root.apply(beam.withName("more", beam.create([4, 5])))])
        .apply(beam.flatten())
        .apply(beam.groupBy((n) => (n % 2 ? "odd" : "even"), "parity").combining((n) => n, sum, "total"))
        .map(({ parity, total }) => `${parity} ${total}`),
    );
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
      const { main, side } = root.apply(beam.create([{ main: 1 }, { main: 2 }, { side: 10 }])).apply(beam.split(["main", "side"]));
      return main.map((n, context) => n * context.factor.lookup(), { factor: beam.singletonSideInput(side) });
    });
    assert.deepEqual(scaled, [10, 20]);
  },

  // One output for each input: this SDK sends its buffer twice if it fills in the middle of a flatMap.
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
    assert.equal((await result.counters()).total, 6);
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
  process.stdout.write(`passed: ${Object.keys(tests).length}\n`, () => process.exit(0));
}

void main();
