"""Stands in for Beam's boot program, whose options also reach the SDK by way of ./pipeline_options.json."""
import argparse
import os
import sys
import time
from pathlib import Path

import grpc
from apache_beam.portability.api import beam_provision_api_pb2, beam_provision_api_pb2_grpc
from apache_beam.runners.worker import sdk_worker_main
from google.protobuf import json_format


def parse_flags():
    parser = argparse.ArgumentParser()
    parser.add_argument("--id")
    parser.add_argument("--provision_endpoint")
    parser.add_argument("--semi_persist_dir")
    parser.add_argument("--barrier_folder", type=Path, help="Start the SDK only when two boot programs have written their options.")
    return parser.parse_args()


def get_provision_info(endpoint, worker_id):
    stub = beam_provision_api_pb2_grpc.ProvisionServiceStub(grpc.insecure_channel(endpoint))
    response = stub.GetProvisionInfo(beam_provision_api_pb2.GetProvisionInfoRequest(), metadata=[("worker_id", worker_id)])
    return response.info


def wait_for_another_boot_program(folder):
    """If the two shared a working directory, one would by then have overwritten the other's options."""
    (folder / str(os.getpid())).touch()
    while len(os.listdir(folder)) < 2:
        time.sleep(0.05)


def main():
    flags = parse_flags()
    info = get_provision_info(flags.provision_endpoint, flags.id)
    Path("pipeline_options.json").write_text(json_format.MessageToJson(info.pipeline_options))

    if flags.barrier_folder:
        wait_for_another_boot_program(flags.barrier_folder)

    os.environ["WORKER_ID"] = flags.id
    os.environ["PIPELINE_OPTIONS"] = Path("pipeline_options.json").read_text()
    os.environ["CONTROL_API_SERVICE_DESCRIPTOR"] = f'url: "{info.control_endpoint.url}"'
    sdk_worker_main.main(sys.argv[:1])


if __name__ == "__main__":
    main()
