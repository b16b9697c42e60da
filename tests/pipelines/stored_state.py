"""The files that hold a stream's state: they shrink with the state, and one that is damaged is named."""
import os
import re

import apache_beam as beam
from apache_beam.io.restriction_trackers import OffsetRange, OffsetRestrictionTracker
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.transforms import userstate
from apache_beam.transforms.window import FixedWindows, TimestampedValue
from apache_beam.utils.timestamp import Duration, Timestamp

from rig import STREAMING, Seconds, wait_for

KEYS = 40
BLOB_BYTES = 50_000


class _TwoPhases(beam.RestrictionProvider):
    def initial_restriction(self, element):
        return OffsetRange(0, 3)

    def create_tracker(self, restriction):
        return OffsetRestrictionTracker(restriction)

    def restriction_size(self, element, restriction):
        return 1


class _BurstThenSilence(beam.DoFn):
    """Emits a large value for each key at second 0, and a small one at second 100.

    Once the file `gate` exists, it moves the watermark to second 50, and asks not to be called again for an hour.
    """

    def __init__(self, gate):
        self.gate = gate

    @beam.DoFn.unbounded_per_element()
    def process(
        self,
        element,
        tracker=beam.DoFn.RestrictionParam(_TwoPhases()),
        estimator=beam.DoFn.WatermarkEstimatorParam(ManualWatermarkEstimator.default_provider()),
    ):
        phase = tracker.current_restriction().start
        if phase == 0 and tracker.try_claim(0):
            estimator.set_watermark(Timestamp(0))
            for key in range(KEYS):
                yield TimestampedValue((key, os.urandom(BLOB_BYTES)), 0)
            yield TimestampedValue((0, b"small"), 100)
        elif phase == 1 and self.gate.exists() and tracker.try_claim(1):
            estimator.set_watermark(Timestamp(50))
            tracker.defer_remainder(Duration(seconds=3600))
            return
        tracker.defer_remainder(Duration(micros=20_000))


class _Keep(beam.DoFn):
    VALUES = userstate.BagStateSpec("values", beam.coders.BytesCoder())

    def process(self, pair, values=beam.DoFn.StateParam(VALUES)):
        values.add(pair[1])
        yield len(list(values.read()))


def _stored_bytes(folder):
    total = 0
    for file in folder.glob("data-*"):
        try:
            total += file.stat().st_size
        except FileNotFoundError:
            pass  # The job has just removed it.
    return total


def test_expired_windows_give_their_space_back_though_the_stream_then_goes_silent(rig):
    folder = rig.folder / "checkpoints"
    gate = rig.folder / "gate"
    pipeline = rig.pipeline(*STREAMING, f"--checkpoint_dir={folder}")
    source = beam.ParDo(_BurstThenSilence(gate)).with_output_types(tuple[int, bytes])
    pairs = pipeline | beam.Impulse() | source | beam.WindowInto(FixedWindows(10))
    pairs | "State" >> beam.ParDo(_Keep())
    pairs | beam.GroupByKey() | "Side input" >> beam.Map(lambda group, side: None, beam.pvalue.AsIter(pairs))
    job = rig.submit(pipeline)

    copies = 3
    wait_for(lambda: _stored_bytes(folder) >= copies * KEYS * BLOB_BYTES, "user state, windows and the side input are all stored")
    gate.touch()
    wait_for(lambda: _stored_bytes(folder) < BLOB_BYTES, "only the small value is stored")
    assert job.cancel() == "CANCELLED", job.messages()


def test_a_damaged_state_file_fails_the_resumed_job_by_name(rig):
    folder = rig.folder / "checkpoints"

    def submit(last_second):
        pipeline = rig.pipeline(*STREAMING, f"--checkpoint_dir={folder}")
        pairs = pipeline | Seconds(lambda second: [(0, b"value")], last_second, element_type=tuple[int, bytes])
        pairs | beam.ParDo(_Keep()) | beam.Map(lambda count: None)
        return rig.submit(pipeline)

    def state_is_in_both_checkpoints():
        stored = [file.name.encode() for file in folder.glob("*.state")]
        try:
            manifests = [file.read_bytes() for file in folder.glob("checkpoint-*")]
        except FileNotFoundError:
            return False
        return manifests and all(any(name in manifest for name in stored) for manifest in manifests)

    job = submit(last_second=2)
    wait_for(state_is_in_both_checkpoints, "the checkpoints hold state")
    assert job.cancel() == "CANCELLED", job.messages()
    for file in folder.glob("*.state"):
        content = file.read_bytes()
        file.write_bytes(bytes([content[0] ^ 1]) + content[1:])

    job = submit(last_second=9)
    assert job.wait() == "FAILED"
    error = job.details()["job"]["error"]["message"]
    assert re.search(rf"The file data-\w+\.state in \S*{re.escape(str(folder))} is damaged", error), error
