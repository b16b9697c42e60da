"""Offers a Python transform to pipelines in other languages, and runs its DoFns too.

python expansion_service.py [PORT]
"""

import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import apache_beam as beam
import grpc
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.portability.api import beam_artifact_api_pb2_grpc, beam_expansion_api_pb2_grpc, beam_fn_api_pb2_grpc
from apache_beam.runners.portability.artifact_service import ArtifactRetrievalService, BeamFilesystemHandler
from apache_beam.runners.portability.expansion_service import ExpansionServiceServicer
from apache_beam.runners.worker.worker_pool_main import BeamFnExternalWorkerPoolServicer

URN = "example:count_words:v1"
ANY_FREE_PORT = "0"


@beam.ptransform_fn
def count_words(words: Any) -> Any:
    return words | beam.combiners.Count.PerElement()


def main() -> None:
    # The output type chooses standard coders, which the other language can read.
    beam.PTransform.register_urn(URN, None, lambda *_: count_words().with_output_types(tuple[str, int]))

    server = grpc.server(ThreadPoolExecutor())
    requested_port = sys.argv[1] if len(sys.argv) > 1 else ANY_FREE_PORT
    port = server.add_insecure_port(f"localhost:{requested_port}")
    address = f"localhost:{port}"

    # The expanded transform names this process as its worker pool, so the runner starts its harnesses here.
    options = PipelineOptions([], environment_type="EXTERNAL", environment_config=address, sdk_location="container")
    beam_expansion_api_pb2_grpc.add_ExpansionServiceServicer_to_server(ExpansionServiceServicer(options), server)
    beam_fn_api_pb2_grpc.add_BeamFnExternalWorkerPoolServicer_to_server(BeamFnExternalWorkerPoolServicer(), server)

    # The caller fetches the files that the expanded transform depends on from the same port.
    artifacts = ArtifactRetrievalService(BeamFilesystemHandler(None).file_reader)
    beam_artifact_api_pb2_grpc.add_ArtifactRetrievalServiceServicer_to_server(artifacts, server)

    server.start()
    print(f"Listening on {address}", flush=True)
    server.wait_for_termination()


if __name__ == "__main__":
    main()
