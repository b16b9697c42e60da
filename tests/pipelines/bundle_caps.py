"""The options max_bundle_size and max_bundle_time_millis."""
import time

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.transforms.timeutil import TimeDomain

from splitting import UpTo

# The time cap is about the harness's own time, so these DoFns must really be slow.
SECONDS_PER_ELEMENT = 0.02


class _Bundles(beam.DoFn):
    """Records the list of what each bundle was given."""

    def __init__(self, recorder, seconds_each=0):
        self.recorder = recorder
        self.seconds_each = seconds_each

    def start_bundle(self):
        self.given = []

    def process(self, element):
        self.take(element)

    def take(self, value):
        time.sleep(self.seconds_each)
        self.given.append(value)

    def finish_bundle(self):
        if self.given:
            self.recorder.add(self.given)


class _Groups(_Bundles):
    def process(self, group):
        self.take(group[0])


class _Stateful(_Bundles):
    """Takes each element's number, and the same less 1,000 when its timer fires."""

    NUMBER = userstate.ReadModifyWriteStateSpec("number", beam.coders.VarIntCoder())
    TIMER = userstate.TimerSpec("timer", TimeDomain.WATERMARK)

    def process(self, pair, number=beam.DoFn.StateParam(NUMBER), timer=beam.DoFn.TimerParam(TIMER)):
        number.write(pair[1])
        timer.set(0)
        self.take(pair[1])

    @userstate.on_timer(TIMER)
    def fire(self, number=beam.DoFn.StateParam(NUMBER)):
        self.take(number.read() - 1000)


class _Offsets(_Bundles):
    def process(self, count, tracker=beam.DoFn.RestrictionParam(UpTo())):
        offset = tracker.current_restriction().start
        while tracker.try_claim(offset):
            self.take(offset)
            yield offset
            offset += 1


def _numbers(pipeline, count):
    return pipeline | beam.Impulse() | beam.FlatMap(lambda _: range(count)).with_output_types(int) | beam.Reshuffle()


def _pairs(numbers):
    return numbers | beam.Map(lambda number: (number, number)).with_output_types(tuple[int, int])


def _assert_bundles(recorder, expected, max_size):
    bundles = recorder.values()
    assert sorted(value for bundle in bundles for value in bundle) == sorted(expected), bundles
    assert max(map(len, bundles)) <= max_size, bundles


def _with_timers(numbers):
    return [*numbers, *(number - 1000 for number in numbers)]


def test_no_bundle_has_more_elements_panes_timers_or_restrictions_than_the_size_cap(rig):
    plain, groups, stateful, restrictions = (rig.recorder() for _ in range(4))
    with rig.pipeline("--max_bundle_size=7") as pipeline:
        numbers = _numbers(pipeline, 100)
        pairs = _pairs(numbers)
        numbers | "Plain" >> beam.ParDo(_Bundles(plain))
        pairs | beam.GroupByKey() | "Groups" >> beam.ParDo(_Groups(groups))
        pairs | "Stateful" >> beam.ParDo(_Stateful(stateful))
        numbers | "One offset" >> beam.Map(lambda _: 1) | "Restrictions" >> beam.ParDo(_Offsets(restrictions))

    _assert_bundles(plain, range(100), max_size=7)
    _assert_bundles(groups, range(100), max_size=7)
    _assert_bundles(stateful, _with_timers(range(100)), max_size=7)
    _assert_bundles(restrictions, [0] * 100, max_size=7)
    assert max(map(len, plain.values())) == 7, plain.values()


def test_slow_bundles_end_at_the_time_cap_and_nothing_is_lost_or_repeated(rig):
    plain, stateful, offsets = (rig.recorder() for _ in range(3))
    with rig.pipeline("--max_bundle_time_millis=100") as pipeline:
        numbers = _numbers(pipeline, 60)
        numbers | "Plain" >> beam.ParDo(_Bundles(plain, SECONDS_PER_ELEMENT))
        _pairs(numbers) | "Stateful" >> beam.ParDo(_Stateful(stateful, SECONDS_PER_ELEMENT))
        pipeline | "Count" >> beam.Create([60]) | "Offsets" >> beam.ParDo(_Offsets(offsets, SECONDS_PER_ELEMENT))

    # Five fit in the cap. The margin is for a busy machine, and CappedBundlerTests has the exact sizes.
    _assert_bundles(plain, range(60), max_size=29)
    _assert_bundles(stateful, _with_timers(range(60)), max_size=29)
    _assert_bundles(offsets, range(60), max_size=29)
