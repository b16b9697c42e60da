"""Times the pipelines of workloads.py on a job server that it starts, with a LOOPBACK harness. Run it with scripts/bench pipelines."""
import argparse
import logging
import statistics
import tempfile
import time
from dataclasses import astuple, dataclass
from pathlib import Path

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from processes import Server, sample_memory, start_server
from workloads import WORKLOADS, Workload

HEADINGS = ["workload", "job s", "SDK CPU s", "server CPU s", "server peak MB"]


@dataclass(frozen=True)
class Measurement:
    job_seconds: float
    sdk_cpu_seconds: float
    server_cpu_seconds: float
    server_peak_megabytes: float


def run_once(workload: Workload, scale: float, server: Server) -> Measurement:
    options = PipelineOptions([
        "--runner=PortableRunner",
        f"--job_endpoint={server.endpoint}",
        "--environment_type=LOOPBACK",
        "--job_server_timeout=3600",
    ])
    with tempfile.TemporaryDirectory() as folder:
        pipeline = beam.Pipeline(options=options)
        workload(pipeline, scale, Path(folder))

        server_cpu_before = server.cpu_seconds()
        sdk_cpu_before = time.process_time()
        started = time.perf_counter()
        with sample_memory(server) as megabytes:
            # This raises an error unless the job is DONE.
            pipeline.run().wait_until_finish()

        return Measurement(
            job_seconds=time.perf_counter() - started,
            sdk_cpu_seconds=time.process_time() - sdk_cpu_before,
            server_cpu_seconds=server.cpu_seconds() - server_cpu_before,
            server_peak_megabytes=max(megabytes),
        )


def print_row(cells: list[str]) -> None:
    print("".join(cell.ljust(16) for cell in cells).rstrip(), flush=True)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/bench pipelines", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="WORKLOAD", help=f"any of {', '.join(WORKLOADS)}; by default all")
    parser.add_argument(
        "--runner",
        choices=["embedded", "spark", "python"],
        default="embedded",
        help="this server's embedded engine, this server on Spark's local[2], or the job service of Beam's Python SDK",
    )
    parser.add_argument("--runs", type=int, default=3, help="how many runs the median is taken of")
    parser.add_argument("--scale", type=float, default=1, help="multiplies the size of each workload")
    arguments = parser.parse_args()
    for name in arguments.names:
        if name not in WORKLOADS:
            parser.error(f"There is no workload '{name}'. There are: {', '.join(WORKLOADS)}.")
    if arguments.runs < 1 or arguments.scale <= 0:
        parser.error("--runs and --scale must be positive.")
    return arguments


def main() -> None:
    arguments = parse_arguments()
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder, start_server(arguments.runner, Path(folder)) as server:
        print(f"Beam {beam.__version__}, on the runner '{arguments.runner}'.")
        print(f"The server listened after {server.start_seconds:.2f} s, in {server.resident_megabytes():.0f} MB.")

        # The first job loads the SDK's modules and starts Spark, neither of which is measured.
        run_once(WORKLOADS["tiny"], arguments.scale, server)

        print_row(HEADINGS)
        for name in arguments.names or WORKLOADS:
            runs = [astuple(run_once(WORKLOADS[name], arguments.scale, server)) for _ in range(arguments.runs)]
            medians = [statistics.median(column) for column in zip(*runs)]
            print_row([name, *(f"{median:.2f}" for median in medians)])


if __name__ == "__main__":
    main()
