// Prints the ten most frequent words of a UTF-8 file: node dist/wordcount.js FILE [HOST:PORT]
import { readFileSync } from "node:fs";
import * as beam from "apache-beam";
import { requireForSerialization } from "apache-beam/serialization";
import { exitAfter, loopbackRunner, print } from "./runner";

type Count = { element: string; count: number };

function readLines(path: string): string[] {
  return readFileSync(path, "utf8").split("\n");
}

function topTen({ value: counts }: beam.KV<string, Iterable<Count>>): string[] {
  function mostFrequentFirst(a: Count, b: Count): number {
    if (a.count !== b.count) {
      return b.count - a.count;
    }
    return a.element < b.element ? -1 : 1;
  }

  return [...counts]
    .sort(mostFrequentFirst)
    .slice(0, 10)
    .map(({ element, count }) => `${element}: ${count}`);
}

// The SDK serializes a function as its source code. One that uses an import must be registered, and is then serialized by name.
requireForSerialization("wordcount", { readLines, print });

const [path, endpoint = "localhost:8099"] = process.argv.slice(2);
if (path === undefined) {
  console.error("Usage: node dist/wordcount.js FILE [HOST:PORT]");
  process.exit(2);
}

exitAfter(
  loopbackRunner(endpoint, "wordcount").run((root) =>
    root
      .apply(beam.create([path]))
      .flatMap(readLines)
      .flatMap((line: string) => line.match(/[A-Za-z']+/g) ?? [])
      .apply(beam.countPerElement())
      .apply(beam.groupBy(() => "all"))
      .flatMap(topTen)
      .map(print),
  ),
);
