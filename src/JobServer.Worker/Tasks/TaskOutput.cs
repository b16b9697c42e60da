using JobServer.Model;
using JobServer.Protocol;
using JobServer.Shuffle.Blocks;

namespace JobServer.Worker.Tasks;

/// <summary>
/// Sends what each of a stage's outputs produces to the buckets of its channels. One thread writes at a time: one of the
/// Fn API's, or the task's own if the stage runs no SDK code.
/// </summary>
internal sealed class TaskOutput : IDisposable
{
    private readonly TaskDefinition _task;
    private readonly BlockSink _sink;
    private readonly Dictionary<int, BucketWriter> _writersByChannel = [];

    /// <param name="memory">Bytes for open blocks, which the channels share equally.</param>
    /// <param name="restrictionChannels">The channels in which a single element may be a great deal of work.</param>
    public TaskOutput(TaskDefinition task, ITaskHost host, long memory, IReadOnlySet<int> restrictionChannels)
    {
        _task = task;
        _sink = new BlockSink(task.Spec, host.WriteOutput);
        foreach (var buckets in task.Spec.Writes)
        {
            var channel = task.Plan.Channels[buckets.Channel];
            var share = memory / task.Spec.Writes.Count;
            var carriesRestrictions = restrictionChannels.Contains(buckets.Channel);
            _writersByChannel[buckets.Channel] = new BucketWriter(channel, buckets, _sink, share, carriesRestrictions, task.Spec.Index);
        }
    }

    /// <summary>Bytes received so far. Any thread may read it.</summary>
    public long Bytes { get; private set; }

    /// <param name="output">The index of one of the stage's outputs.</param>
    public void Write(int output, ReadOnlySpan<byte> elements)
    {
        Bytes += elements.Length;
        foreach (var channel in _task.Stage.Outputs[output].Channels)
        {
            WriteToChannel(channel, elements);
        }
    }

    /// <summary>Sends the blocks that are still open, and returns what each bucket received.</summary>
    public IEnumerable<BucketReport> Finish()
    {
        foreach (var writer in _writersByChannel.Values)
        {
            writer.Flush();
        }

        return _sink.Reports;
    }

    public void Dispose()
    {
        _sink.Dispose();
        foreach (var writer in _writersByChannel.Values)
        {
            writer.Dispose();
        }
    }

    private void WriteToChannel(int channel, ReadOnlySpan<byte> elements)
    {
        int largestElement;
        try
        {
            largestElement = _writersByChannel[channel].Write(elements);
        }
        catch (InvalidDataException e)
        {
            throw FailureException.Fatal($"The harness sent bytes that do not fit the coder of '{NameOf(channel)}'. {e.Message}", e);
        }

        if (_task.IsTooLarge(largestElement))
        {
            throw _task.TooLarge($"An element of '{NameOf(channel)}'", largestElement);
        }
    }

    private string NameOf(int channel) => _task.Plan.Channels[channel].Name;
}
