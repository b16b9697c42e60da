"""Prints the ten most frequent words of a UTF-8 file.

python wordcount.py FILE [--job_endpoint=HOST:PORT] [other pipeline options]
"""

import argparse
import re

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

DEFAULTS = [
    "--runner=PortableRunner",
    "--job_endpoint=localhost:8099",
    "--environment_type=LOOPBACK",
    "--job_name=wordcount",
]


def rank(word_and_count: tuple[str, int]) -> tuple[int, str]:
    word, count = word_and_count
    return -count, word


def report(top: list[tuple[str, int]]) -> None:
    for word, count in top:
        print(f"{word}: {count}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    arguments, options = parser.parse_known_args()

    with beam.Pipeline(options=PipelineOptions(DEFAULTS + options)) as pipeline:
        (
            pipeline
            | "Read" >> beam.io.ReadFromText(arguments.file)
            | "Split" >> beam.FlatMap(lambda line: re.findall(r"[A-Za-z']+", line))
            | "Count" >> beam.combiners.Count.PerElement()
            | "Top ten" >> beam.combiners.Top.Of(10, key=rank, reverse=True)
            | "Print" >> beam.Map(report)
        )


if __name__ == "__main__":
    main()
