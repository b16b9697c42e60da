"""Unbounded sources with the habits of Kafka's: slow to connect, with connections worth keeping, and calls that block."""
import os
import sys
import time

import apache_beam as beam
from apache_beam.io.restriction_trackers import OffsetRange, OffsetRestrictionTracker

from rig import IN_SUBPROCESS, STREAMING, Seconds, wait_for


class Endless(beam.RestrictionProvider):
    def initial_restriction(self, element):
        return OffsetRange(0, sys.maxsize)

    def create_tracker(self, restriction):
        return OffsetRestrictionTracker(restriction)

    def restriction_size(self, element, restriction):
        return 1

    def truncate(self, element, restriction):
        return None


class ConnectForEachCall(beam.DoFn):
    """Connecting takes far longer than the batch interval."""

    @beam.DoFn.unbounded_per_element()
    def process(self, element, tracker=beam.DoFn.RestrictionParam(Endless())):
        time.sleep(0.5)
        offset = tracker.current_restriction().start
        while tracker.try_claim(offset):
            yield offset
            offset += 1
            time.sleep(0.001)


def test_source_that_is_slow_to_connect_is_read(rig):
    offsets = rig.recorder()
    pipeline = rig.pipeline(*STREAMING)
    pipeline | beam.Impulse() | beam.ParDo(ConnectForEachCall()) | beam.Reshuffle() | beam.Map(offsets.add)

    job = rig.submit(pipeline)
    wait_for(lambda: len(offsets.values()) >= 20, "some records have been read")

    assert job.drain() == "DRAINED"
    read = sorted(offsets.values())
    assert read == list(range(len(read))), read


class PollPartitions(beam.DoFn):
    """Partition 0 has a record for each call. A call for any other blocks until the file `release` exists."""

    def __init__(self, release):
        self.release = release

    @beam.DoFn.unbounded_per_element()
    def process(self, partition, tracker=beam.DoFn.RestrictionParam(Endless())):
        offset = tracker.current_restriction().start
        if partition > 0:
            wait_for(self.release.exists, "the quiet partitions are released")
        elif tracker.try_claim(offset):
            yield offset
        else:
            return
        tracker.defer_remainder()


def test_quiet_partitions_do_not_hold_up_a_busy_one(rig):
    release = rig.folder / "release"
    offsets = rig.recorder()
    pipeline = rig.pipeline(*STREAMING)
    pipeline | beam.Create(range(24)) | beam.ParDo(PollPartitions(release)) | beam.Reshuffle() | beam.Map(offsets.add)

    job = rig.submit(pipeline)
    wait_for(lambda: job.details()["rounds"] >= 10 and len(offsets.values()) >= 10, "rounds have gone on")
    release.touch()

    assert job.drain() == "DRAINED"
    read = sorted(offsets.values())
    assert read == list(range(len(read))), read


def test_each_partition_opens_its_reader_once_among_several_harnesses(rig):
    opened_path = str(rig.recorder().path)

    # A class that is defined here is pickled by value, so a harness in another process need not import this module.
    class Offsets(beam.RestrictionProvider):
        def initial_restriction(self, element):
            return OffsetRange(0, 2**60)

        def create_tracker(self, restriction):
            return OffsetRestrictionTracker(restriction)

        def restriction_size(self, element, restriction):
            return 1

    class KeepReaders(beam.DoFn):
        def setup(self):
            self.open_partitions = set()

        @beam.DoFn.unbounded_per_element()
        def process(self, partition, tracker=beam.DoFn.RestrictionParam(Offsets())):
            if partition not in self.open_partitions:
                self.open_partitions.add(partition)
                with open(opened_path, "a") as opened:
                    opened.write(f"{partition} {os.getpid()}\n")
            tracker.defer_remainder()
            return []

    pipeline = rig.pipeline(*STREAMING, *IN_SUBPROCESS, "--harnesses_per_worker=2", "--pickle_library=cloudpickle")
    pipeline | beam.Create(range(6)) | beam.ParDo(KeepReaders())

    job = rig.submit(pipeline)
    wait_for(lambda: job.details()["rounds"] >= 40, "many rounds have run")

    assert job.cancel() == "CANCELLED"
    with open(opened_path) as opened:
        partitions = sorted(int(line.split()[0]) for line in opened)
    assert partitions == list(range(6)), partitions


def test_stream_outlives_an_exception(rig):
    has_failed = rig.folder / "has-failed"
    seconds = rig.recorder()

    def call_service(second):
        if second == 5 and not has_failed.exists():
            has_failed.touch()
            raise ConnectionResetError("The service hung up.")
        return second

    pipeline = rig.pipeline(*STREAMING)
    pipeline | Seconds(lambda second: [second], last_second=9) | beam.Map(call_service) | beam.Reshuffle() | beam.Map(seconds.add)

    job = rig.submit(pipeline)
    wait_for(lambda: 9 in seconds.values(), "the last second has been read")

    assert job.drain() == "DRAINED"
    assert sorted(seconds.values()) == list(range(10)), seconds.values()
    assert "The service hung up." in job.messages()
