"""Pipelines on a host with a proxy. The server has http_proxy set to a free port, which is the tests' argument."""
import http.server
import os
import threading
import urllib.request

import apache_beam as beam

from rig import IN_SUBPROCESS


class _Proxy(http.server.BaseHTTPRequestHandler):
    """Answers every GET itself. It refuses CONNECT, which is what gRPC would ask for."""

    def do_GET(self):
        self.send_response(200)
        self.end_headers()
        self.wfile.write(f"the proxy was asked for {self.path}".encode())


def _start_proxy(rig):
    proxy = http.server.ThreadingHTTPServer(("127.0.0.1", int(rig.arguments[0])), _Proxy)
    threading.Thread(target=proxy.serve_forever, daemon=True).start()
    return f"http://127.0.0.1:{proxy.server_port}"


def _fetch(url):
    with urllib.request.urlopen(url) as response:
        return response.read().decode()


def test_a_subprocess_connects_and_its_own_requests_still_use_the_proxy(rig):
    # Asked directly, the proxy would see only the path.
    url = _start_proxy(rig) + "/page"
    answers = rig.recorder()
    with rig.pipeline(*IN_SUBPROCESS, "--harnesses_per_worker=1") as pipeline:
        pipeline | beam.Create([url]) | beam.Map(_fetch) | beam.Map(answers.add)

    assert answers.values() == [f"the proxy was asked for {url}"], answers.values()


def test_a_loopback_client_needs_only_the_exemption_by_which_it_reaches_the_server(rig):
    os.environ["http_proxy"] = _start_proxy(rig)
    os.environ.pop("no_grpc_proxy", None)
    port = rig.job_endpoint.rpartition(":")[2]
    for host in ("localhost", "127.0.0.1"):
        os.environ["no_proxy"] = host
        seen = rig.recorder()
        with rig.pipeline(f"--job_endpoint={host}:{port}") as pipeline:
            pipeline | beam.Create([host]) | beam.Map(seen.add)

        assert seen.values() == [host], seen.values()
