"""Rolls a die ten times a second, and prints how often each face came up in every five seconds.

python streaming.py [--job_endpoint=HOST:PORT] [--streaming_timeout_ms=30000] [--checkpoint_dir=FOLDER]
"""

import random
import sys
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms.periodicsequence import PeriodicImpulse

DEFAULTS = [
    "--runner=PortableRunner",
    "--job_endpoint=localhost:8099",
    "--environment_type=LOOPBACK",
    "--job_name=dice",
    "--streaming",
]


def report(face: int, count: int, window: Any = beam.DoFn.WindowParam) -> None:
    # One write for the whole line, since bundles print from several threads.
    print(f"{window.start.to_utc_datetime():%H:%M:%S} face {face}: {count}\n", end="", flush=True)


def main() -> None:
    with beam.Pipeline(options=PipelineOptions(DEFAULTS + sys.argv[1:])) as pipeline:
        (
            pipeline
            | "Tick" >> PeriodicImpulse(fire_interval=0.1)
            | "Roll" >> beam.Map(lambda _: random.randint(1, 6))
            | "Window" >> beam.WindowInto(beam.window.FixedWindows(5))
            | "Count" >> beam.combiners.Count.PerElement()
            | "Print" >> beam.MapTuple(report)
        )


if __name__ == "__main__":
    main()
