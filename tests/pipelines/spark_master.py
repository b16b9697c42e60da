"""Needs a server whose spark-submit only prints its arguments and fails."""
import apache_beam as beam


def test_pythons_option_for_the_master_reaches_spark_submit(rig):
    pipeline = rig.pipeline("--spark_master_url=yarn")
    pipeline | beam.Impulse() | beam.Map(str)
    job = rig.submit(pipeline)

    assert job.wait() == "FAILED", job.messages()
    assert "--master yarn" in job.messages(), job.messages()
