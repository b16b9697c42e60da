using Google.Protobuf;
using JobServer.Model;
using JobServer.Model.Metrics;
using JobServer.Protocol;
using JobServer.Worker.Bundles;
using JobServer.Worker.SideInputs;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.Sources;

/// <summary>Reads an unbounded splittable DoFn for one round. Only the task's thread calls it.</summary>
/// <remarks>
/// A restriction that may never end, such as a Kafka partition, gets a <see cref="RestrictionReader"/> of its own. But the same
/// kind of stage also serves a stream of short restrictions, such as the files that a watch finds. Those share one bundle of
/// the task, which is checkpointed after the batch interval. The task tells the two kinds apart like this:
/// <code>
/// - A restriction that a bundle has started and not finished gets a reader.
/// - If the stage's input is complete, as it is after an Impulse, new restrictions get readers at once.
/// - If the shared bundle produced nothing, its restrictions are waiting and not working, so all that are left get readers.
/// </code>
/// </remarks>
internal sealed class SourceTask(
    TaskDefinition task,
    TaskInput input,
    PushbackFilter filter,
    ElementBundler bundler,
    AttemptReporter reporter,
    Func<IReadOnlyList<Residual>, List<Residual>> readSideBySide)
{
    /// <summary>A bundle for each restriction would be slow if there were very many, and most of those will be short.</summary>
    private const int MaxNewReaders = 1024;

    private readonly List<Residual> _forReaders = [];
    private int _newReadersLeft = task.Clocks.Watermark >= EventTime.Max && !task.Spec.StopReading ? MaxNewReaders : 0;

    public void Run()
    {
        foreach (var residual in task.Spec.Residuals)
        {
            Add(residual);
        }

        filter.RetryPushedBack(PushbackFilter.NoKeyGroup, AddNew);
        while (input.MoveNext())
        {
            AddNew(filter.FilterNew(input.Elements));
        }

        bundler.EndBundle();
        if (SourceMetrics.CountElements(task.Stage, reporter.Metrics) == 0)
        {
            GiveReadersToAllResiduals();
        }

        reporter.AddResiduals(readSideBySide(_forReaders));
        foreach (var residual in reporter.Residuals)
        {
            residual.Lane = task.Spec.Lane;
        }
    }

    private void GiveReadersToAllResiduals()
    {
        foreach (var residual in reporter.Residuals)
        {
            residual.Reader = ReaderRegistry.NewReaderId();
        }
    }

    private void Add(Residual residual)
    {
        if (residual.Reader.Length > 0)
        {
            _forReaders.Add(residual);
        }
        else if (_newReadersLeft > 0)
        {
            _newReadersLeft--;
            _forReaders.Add(residual);
        }
        else
        {
            bundler.Write(residual.Element.Span);
        }
    }

    private void AddNew(ReadOnlySpan<byte> restrictions)
    {
        while (_newReadersLeft > 0 && !restrictions.IsEmpty)
        {
            var element = task.Coder.Read(restrictions);
            Add(new Residual { Element = ByteString.CopyFrom(element.Bytes), Watermark = element.Timestamp });
            restrictions = restrictions[element.Bytes.Length..];
        }

        bundler.Write(restrictions);
    }
}
