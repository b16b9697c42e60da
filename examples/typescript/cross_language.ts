// Splits lines in TypeScript, counts the words in Python, and prints the counts in TypeScript:
// node dist/cross_language.js EXPANSION_HOST:PORT [HOST:PORT]
import * as beam from "apache-beam";
import { StrUtf8Coder } from "apache-beam/coders/standard_coders";
import { requireForSerialization } from "apache-beam/serialization";
import { rawExternalTransform } from "apache-beam/transforms/external";
import { withCoderInternal } from "apache-beam/transforms/internal";
import { exitAfter, loopbackRunner, print } from "./runner";

type Counts = beam.PCollection<beam.KV<string, number>>;

requireForSerialization("cross_language", { print });

const [expansionService, endpoint = "localhost:8099"] = process.argv.slice(2);
if (expansionService === undefined) {
  console.error("Usage: node dist/cross_language.js EXPANSION_HOST:PORT [HOST:PORT]");
  process.exit(2);
}

exitAfter(
  loopbackRunner(endpoint, "cross-language").run(async (root) => {
    const counts: Counts = await root
      .apply(beam.create(["to be or not to be", "that is the question"]))
      .flatMap((line: string) => line.split(" "))
      // What crosses between languages needs a coder that both have.
      .apply(withCoderInternal(new StrUtf8Coder()))
      .applyAsync(rawExternalTransform("example:count_words:v1", new Uint8Array(), expansionService));
    counts.map(({ key, value }: beam.KV<string, number>) => `${key}: ${value}`).map(print);
  }),
);
