"""Timers at the end of a window, at the end of the input, and under a TestStream's clock."""
import apache_beam as beam
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms.userstate import BagStateSpec, TimerSpec, on_timer
from apache_beam.transforms.window import FixedWindows, TimestampedValue
from apache_beam.utils.timestamp import Timestamp

HOUR = 3600


def seven_elements_and_a_watermark_at(second):
    elements = [TimestampedValue(("key", number), number) for number in range(7)]
    return TestStream().add_elements(elements).advance_watermark_to(second).advance_watermark_to_infinity()


def test_batching_transforms_flush_when_the_watermark_stops_where_the_window_expires(rig):
    sizes = rig.recorder()
    totals = rig.recorder()
    with rig.pipeline("--streaming") as pipeline:
        events = pipeline | seven_elements_and_a_watermark_at(10)
        windowed = events | "Ten seconds" >> beam.WindowInto(FixedWindows(10))
        lenient = events | "With lateness" >> beam.WindowInto(FixedWindows(8), allowed_lateness=2)
        stateful_batches = beam.BatchElements(min_batch_size=5, max_batch_size=5, max_batch_duration_secs=HOUR)
        batches = {
            "plain": windowed | "Plain" >> beam.GroupIntoBatches(5) | "Plain values" >> beam.Values(),
            "lenient": lenient | "Lenient" >> beam.GroupIntoBatches(5) | "Lenient values" >> beam.Values(),
            "elements": windowed | "Elements" >> stateful_batches,
        }
        for name, collection in batches.items():
            collection | f"Record {name}" >> beam.Map(lambda batch, name=name: sizes.add([name, len(list(batch))]))

        # The last batch must not be late for what follows.
        batches["plain"] | beam.FlatMap(list) | beam.CombineGlobally(sum).without_defaults() | beam.Map(totals.add)

    expected_sizes = [[name, size] for name in sorted(batches) for size in (2, 5)]
    assert sorted(sizes.values()) == expected_sizes, sizes.values()
    assert totals.values() == [21], totals.values()


class FlushPeriodically(beam.DoFn):
    """Buffers its input. Its timer emits two values at a time, and always sets itself again."""

    BUFFER = BagStateSpec("buffer", beam.coders.VarIntCoder())
    FLUSH = TimerSpec("flush", beam.TimeDomain.REAL_TIME)

    def process(self, pair, buffer=beam.DoFn.StateParam(BUFFER), timer=beam.DoFn.TimerParam(FLUSH)):
        buffer.add(pair[1])
        timer.set(Timestamp.now() + HOUR)

    @on_timer(FLUSH)
    def flush_two(self, buffer=beam.DoFn.StateParam(BUFFER), timer=beam.DoFn.TimerParam(FLUSH)):
        values = list(buffer.read())
        buffer.clear()
        for value in values[2:]:
            buffer.add(value)
        timer.set(Timestamp.now() + HOUR)
        return values[:2]


def test_a_batch_with_a_periodic_flush_emits_everything_and_ends(rig):
    flushed = rig.recorder()
    pipeline = rig.pipeline()
    pairs = pipeline | beam.Create([("key", number) for number in range(7)])
    pairs | beam.ParDo(FlushPeriodically()) | beam.Map(flushed.add)

    job = rig.submit(pipeline)

    assert job.wait() == "DONE", job.messages()
    assert sorted(flushed.values()) == list(range(7)), flushed.values()
    assert "was set again" in job.messages(), job.messages()


def test_a_periodic_flush_emits_everything_when_its_window_expires(rig):
    flushed = rig.recorder()
    with rig.pipeline("--streaming") as pipeline:
        windowed = pipeline | seven_elements_and_a_watermark_at(10) | beam.WindowInto(FixedWindows(10))
        windowed | beam.ParDo(FlushPeriodically()) | beam.Map(flushed.add)

    assert sorted(flushed.values()) == list(range(7)), flushed.values()


class Remind(beam.DoFn):
    REMINDER = TimerSpec("reminder", beam.TimeDomain.REAL_TIME)

    def process(self, pair, timer=beam.DoFn.TimerParam(REMINDER)):
        if pair[1] == "set":
            timer.set(Timestamp.now() + HOUR)
        yield pair[1]

    @on_timer(REMINDER)
    def remind(self):
        yield "timer"


def test_an_advance_of_processing_time_counts_only_for_earlier_timers(rig):
    calls = rig.recorder()
    stream = TestStream().advance_processing_time(5 * HOUR)
    stream = stream.add_elements([("key", "set")]).add_elements([("key", "before")])
    stream = stream.advance_processing_time(2 * HOUR).add_elements([("key", "after")])
    with rig.pipeline("--streaming") as pipeline:
        pipeline | stream.advance_watermark_to_infinity() | beam.ParDo(Remind()) | beam.Map(calls.add)

    assert calls.values() == ["set", "before", "timer", "after"], calls.values()
