"""What DoFns and sources rely on when the runner splits their bundles and restrictions."""
import time

import apache_beam as beam
from apache_beam.io.restriction_trackers import OffsetRange, OffsetRestrictionTracker

# The runner shares a bundle's work once it has run for a second, so these DoFns must really be slower than that.
SLOW_SECONDS = 2


class UpTo(beam.RestrictionProvider):
    def initial_restriction(self, count):
        return OffsetRange(0, count)

    def create_tracker(self, restriction):
        return OffsetRestrictionTracker(restriction)

    def restriction_size(self, count, restriction):
        return restriction.size()


class ConnectAndRead(beam.DoFn):
    def __init__(self, connections):
        self.connections = connections

    def process(self, count, tracker=beam.DoFn.RestrictionParam(UpTo())):
        self.connections.add(count)
        time.sleep(SLOW_SECONDS)
        offset = tracker.current_restriction().start
        while tracker.try_claim(offset):
            yield offset
            offset += 1


def test_a_restriction_is_not_split_before_its_first_claim(rig):
    connections = rig.recorder()
    read = rig.recorder()
    with rig.pipeline() as pipeline:
        pipeline | beam.Create([2]) | beam.ParDo(ConnectAndRead(connections)) | beam.Map(read.add)

    assert sorted(read.values()) == [0, 1], read.values()
    assert connections.values() == [2], connections.values()


class SlowAtFirst(beam.DoFn):
    def process(self, line):
        if line == "0":
            time.sleep(SLOW_SECONDS)
        yield line


def test_text_is_read_and_written_once_though_its_bundles_are_split(rig):
    """A source must give each record once whatever is split off, and a file sink must keep the file of each bundle."""
    lines = [str(number) for number in range(2000)]
    source = rig.folder / "input.txt"
    source.write_text("\n".join(lines) + "\n")
    with rig.pipeline() as pipeline:
        read = pipeline | beam.io.ReadFromText(str(source)) | "While reading" >> beam.ParDo(SlowAtFirst())
        reshuffled = read | beam.Reshuffle() | "After a Reshuffle" >> beam.ParDo(SlowAtFirst())
        reshuffled | beam.io.WriteToText(str(rig.folder / "output"))

    written = [line for file in rig.folder.glob("output-*") for line in file.read_text().splitlines()]
    assert sorted(written, key=int) == lines, len(written)
