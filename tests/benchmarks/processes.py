"""Starts the job server under test, and measures it together with its descendants. It reads /proc, so it needs Linux."""
import contextlib
import os
import socket
import subprocess
import sys
import threading
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Iterator

START_TIMEOUT_SECONDS = 60
MEMORY_SAMPLE_SECONDS = 0.1

# Fields of /proc/PID/stat, counted from the one after the command's name. See proc_pid_stat(5).
CPU_TICK_FIELDS = slice(11, 15)
RESIDENT_PAGES_FIELD = 21


@dataclass(frozen=True)
class Server:
    pid: int
    endpoint: str
    start_seconds: float

    def cpu_seconds(self) -> float:
        """Includes descendants that have ended, since Linux adds their time to the parent that waited for them."""
        ticks = 0
        for fields in read_process_tree(self.pid):
            ticks += sum(map(int, fields[CPU_TICK_FIELDS]))
        return ticks / os.sysconf("SC_CLK_TCK")

    def resident_megabytes(self) -> float:
        pages = sum(int(fields[RESIDENT_PAGES_FIELD]) for fields in read_process_tree(self.pid))
        return pages * os.sysconf("SC_PAGE_SIZE") / 1_000_000


def read_process_tree(pid: int) -> Iterator[list[str]]:
    """Gives the fields of /proc/PID/stat for the process itself, and then for each of its descendants."""
    for each in [pid, *descendants_of(pid)]:
        try:
            stat = Path("/proc", str(each), "stat").read_text()
        except OSError:
            # The process has just ended.
            continue
        yield stat.rpartition(")")[2].split()


def descendants_of(pid: int) -> Iterator[int]:
    try:
        threads = list(Path("/proc", str(pid)).glob("task/*/children"))
    except OSError:
        # The process has just ended.
        return

    for thread in threads:
        for child in map(int, read_words(thread)):
            yield child
            yield from descendants_of(child)


def read_words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        # The thread has just ended.
        return []


@contextlib.contextmanager
def sample_memory(server: Server) -> Iterator[list[float]]:
    """Gives a list to which the server's resident megabytes are added while the block runs."""
    samples = [server.resident_megabytes()]
    stopped = threading.Event()

    def sample() -> None:
        while not stopped.wait(MEMORY_SAMPLE_SECONDS):
            samples.append(server.resident_megabytes())

    threading.Thread(target=sample, daemon=True).start()
    try:
        yield samples
    finally:
        stopped.set()


def command_for(runner: str, port: int, folder: Path) -> list[str]:
    if runner == "python":
        return [sys.executable, "-m", "apache_beam.runners.portability.local_job_service_main", f"--port={port}"]

    command = [os.environ["JOB_SERVER_UNDER_TEST"], f"--job-port={port}", "--artifact-port=0", "--expansion-port=-1", "--ui-port=-1"]
    command += [f"--data-dir={folder / 'data'}", "--memory-limit=256m"]
    if runner == "spark":
        command += ["--engine=spark", "--spark-master-url=local[2]"]
    return command


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def is_listening(port: int) -> bool:
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def start_server(runner: str, folder: Path, *flags: str) -> Iterator[Server]:
    port = free_port()
    log = folder / "server.log"
    started = time.perf_counter()
    with log.open("w") as output:
        process = subprocess.Popen([*command_for(runner, port, folder), *flags], stdout=output, stderr=output)

    try:
        while not is_listening(port):
            if process.poll() is not None or time.perf_counter() - started > START_TIMEOUT_SECONDS:
                sys.exit(f"The server did not start:\n{log.read_text()}")
            time.sleep(0.005)

        yield Server(process.pid, f"localhost:{port}", time.perf_counter() - started)
    finally:
        process.terminate()
        process.wait()
