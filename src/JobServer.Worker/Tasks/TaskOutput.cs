using JobServer.Model;
using JobServer.Shuffle.Blocks;

namespace JobServer.Worker.Tasks;

/// <summary>Sends what each of a stage's outputs produces to its channels. One thread writes at a time.</summary>
internal sealed class TaskOutput : IDisposable
{
    private readonly Attempt _attempt;
    private readonly BlockSink _sink;
    private readonly Dictionary<int, BucketWriter> _writers = [];

    public TaskOutput(Attempt attempt)
    {
        _attempt = attempt;
        _sink = new BlockSink(attempt.Spec, attempt.Host.WriteOutput);
        foreach (var buckets in attempt.Spec.Writes)
        {
            _writers[buckets.Channel] = new BucketWriter(
                attempt.Plan.Channels[buckets.Channel],
                buckets,
                _sink,
                attempt.Memory / 4 / attempt.Spec.Writes.Count,
                attempt.Worker.SplittableInputs.Contains(buckets.Channel),
                attempt.Spec.Index);
        }
    }

    /// <summary>Bytes received so far. Any thread may read it.</summary>
    public long Bytes { get; private set; }

    public static void CheckSize(long bytes, string what, Attempt attempt)
    {
        var limit = attempt.Worker.Job.MaxElementBytes;
        if (limit > 0 && bytes > limit)
        {
            throw FailureException.Fatal($"{what} has {bytes} bytes or more, and --max-element-size allows {limit}.");
        }
    }

    public void Write(int output, ReadOnlySpan<byte> elements)
    {
        Bytes += elements.Length;
        foreach (var channel in _attempt.Stage.Outputs[output].Channels)
        {
            try
            {
                var largest = _writers[channel].Write(elements);
                if (largest > _attempt.Worker.Job.MaxElementBytes)
                {
                    CheckSize(largest, $"An element of '{_attempt.Plan.Channels[channel].Name}'", _attempt);
                }
            }
            catch (InvalidDataException e)
            {
                throw FailureException.Fatal($"The harness sent bytes that do not fit the coder of '{_attempt.Plan.Channels[channel].Name}'. {e.Message}", e);
            }
        }
    }

    public void Finish()
    {
        foreach (var writer in _writers.Values)
        {
            writer.Flush();
        }

        _attempt.Report.Buckets.Add(_sink.Reports);
    }

    public void Dispose()
    {
        _sink.Dispose();
        foreach (var writer in _writers.Values)
        {
            writer.Dispose();
        }
    }
}
