"""A standalone Spark cluster on loopback with a job server in front of it, for faults.py. It reads /proc, so it needs Linux."""
import json
import os
import signal
import subprocess
import time
import urllib.request
from pathlib import Path
from typing import Any

from processes import START_TIMEOUT_SECONDS, descendants_of, free_port, is_listening

SPARK_WORKERS = 2

# What the command line of each kind of process contains.
MARKERS = {
    "driver": "jobserver.bridge.ServerDriver",
    "executor": "CoarseGrainedExecutorBackend",
    "worker": "\0worker\0",
    "harness": "\0-m\0apache_beam.runners.worker.sdk_worker_main",
}


def wait_until_listening(port: int) -> None:
    deadline = time.monotonic() + START_TIMEOUT_SECONDS
    while not is_listening(port):
        if time.monotonic() > deadline:
            raise TimeoutError(f"Nothing listens on port {port}.")
        time.sleep(0.1)


def command_of(pid: int) -> str:
    try:
        return Path("/proc", str(pid), "cmdline").read_text()
    except OSError:
        # The process has just ended.
        return ""


class Cluster:
    """Checkpoints go to FlakyFileSystem, which fails a share of its calls, and all of them while `outage_file` exists."""

    def __init__(self, folder: Path, store_failure_rate: float) -> None:
        self.folder = folder
        self.outage_file = folder / "outage"
        self.checkpoints = folder / "checkpoints"
        self.scratch = folder / "scratch"
        self.job_port = free_port()
        self._ui_port = free_port()
        self._master_port = free_port()
        self._store_failure_rate = store_failure_rate
        self._spark_home = Path(os.environ["SPARK_HOME"])
        self._daemons: list[subprocess.Popen[bytes]] = []
        self._server: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        source = Path(__file__).parent / "java" / "FlakyFileSystem.java"
        subprocess.run(["javac", "-proc:none", "-cp", f"{self._spark_home}/jars/*", "-d", self.folder / "classes", source], check=True)
        self._start_daemon("master", "org.apache.spark.deploy.master.Master", "-p", str(self._master_port))
        wait_until_listening(self._master_port)
        for number in range(SPARK_WORKERS):
            work = str(self.folder / f"spark-worker-{number}")
            self._start_daemon(f"spark-worker-{number}", "org.apache.spark.deploy.worker.Worker", self._master, "-c", "1", "-d", work)
        self.start_server()

    def start_server(self) -> None:
        settings = {
            "spark.driver.extraClassPath": self.folder / "classes",
            "spark.executor.extraClassPath": self.folder / "classes",
            "spark.hadoop.fs.flaky.impl": "FlakyFileSystem",
            "spark.hadoop.fs.flaky.failure.rate": self._store_failure_rate,
            "spark.hadoop.fs.flaky.outage.file": self.outage_file,
        }
        command = [os.environ["JOB_SERVER_UNDER_TEST"], f"--job-port={self.job_port}", f"--ui-port={self._ui_port}"]
        command += ["--artifact-port=0", "--expansion-port=-1", f"--data-dir={self.folder / 'data'}", f"--spark-master-url={self._master}"]
        command += [f"--conf={key}={value}" for key, value in settings.items()]
        with (self.folder / "server.log").open("a") as log:
            self._server = subprocess.Popen(command, stdout=log, stderr=log)
        wait_until_listening(self._ui_port)

    def kill_server(self) -> None:
        assert self._server is not None
        self._server.kill()
        self._server.wait()

    def processes(self, kind: str) -> list[int]:
        """The ids of the processes of one kind. Only the descendants of what this class has started are looked at."""
        assert self._server is not None
        if kind == "server":
            return [self._server.pid]

        descendants = [pid for root in [self._server, *self._daemons] for pid in descendants_of(root.pid)]
        return [pid for pid in descendants if MARKERS[kind] in command_of(pid)]

    def api(self, path: str) -> Any:
        without_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with without_proxy.open(f"http://localhost:{self._ui_port}/api/v1/{path}", timeout=START_TIMEOUT_SECONDS) as response:
            return json.load(response)

    def stop(self) -> None:
        for process in [self._server, *reversed(self._daemons)]:
            if process is not None:
                process.send_signal(signal.SIGTERM)
                process.wait()

    @property
    def _master(self) -> str:
        return f"spark://127.0.0.1:{self._master_port}"

    def _start_daemon(self, name: str, main_class: str, *arguments: str) -> None:
        command = [str(self._spark_home / "bin" / "spark-class"), main_class, *arguments, "-h", "127.0.0.1", "--webui-port", "0"]
        environment = {**os.environ, "SPARK_DAEMON_MEMORY": "256m", "SPARK_LOCAL_DIRS": str(self.scratch)}
        with (self.folder / f"{name}.log").open("w") as log:
            self._daemons.append(subprocess.Popen(command, stdout=log, stderr=log, env=environment))
