using System.Text.RegularExpressions;
using JobServer.Protocol;
using JobServer.Protocol.Bridge;
using FailureKind = JobServer.Protocol.Failure.Types.Kind;

namespace JobServer.Spark.Engine.Jobs;

/// <summary>Turns the text of Spark's error back into the failure behind it. Any thread may call it.</summary>
/// <remarks>
/// <para>
/// A failure takes two routes, because neither is enough alone. Spark must see the task throw, or it would keep the task's output,
/// and only Spark knows which attempt was the last. But Spark reports nothing until the retries are used up, and then only as text.
/// The coordinator needs the whole <see cref="Failure"/>, with its kind and its transform, and needs to hear of a fatal one at once.
/// </para>
/// <list type="number">
/// <item>An attempt fails, and the worker makes up a random mark for it (SparkWorker.ReportFailure).</item>
/// <item>
/// First route: the worker sends the mark and the whole failure as a <see cref="FailedAttempt"/>, and waits until the driver has
/// queued it. <see cref="BucketCollector.OnAttemptFailed"/> keeps it here. It warns of a retry, or, if the failure is fatal, cancels
/// the Spark job.
/// </item>
/// <item>
/// Second route: only then does the worker have its Spark task throw, with the text <c>[beam MARK] summary [/beam]</c>. Spark
/// retries the task as it would any other.
/// </item>
/// <item>
/// After the last attempt the Spark job fails, and its error quotes that attempt's exception. The driver's reply goes through the
/// same queue as the first route's message did, so it arrives later.
/// </item>
/// <item><see cref="Explain"/> finds the mark in the error, and returns the failure that was kept under it.</item>
/// </list>
/// <para>
/// A worker that has died or cannot start sends nothing. The bridge then throws with the mark "lost" or "fatal" (Errors.java), and
/// the summary is all there is. An error with no mark is Spark's own, such as the loss of an executor.
/// </para>
/// </remarks>
internal sealed partial class FailedAttempts
{
    // If the attempt that an error names has been dropped, the summary in the error takes its place.
    private const int MaxKept = 512;

    private readonly Lock _lock = new();
    private readonly Queue<FailedAttempt> _recent = new();

    public void Add(FailedAttempt attempt)
    {
        lock (_lock)
        {
            _recent.Enqueue(attempt);
            if (_recent.Count > MaxKept)
            {
                _recent.Dequeue();
            }
        }
    }

    public Failure Explain(string stepName, string sparkError)
    {
        var marked = MarkedText().Match(sparkError);
        if (!marked.Success)
        {
            return ExplainUnmarked(stepName, sparkError);
        }

        var mark = marked.Groups["mark"].Value;
        if (Find(mark) is { } attempt)
        {
            return attempt.Failure;
        }

        var kind = mark switch
        {
            "lost" => FailureKind.Lost,
            "fatal" => FailureKind.Fatal,
            _ => FailureKind.Runner,
        };
        return new Failure { Kind = kind, Message = marked.Groups["summary"].Value };
    }

    private static Failure ExplainUnmarked(string stepName, string sparkError)
    {
        var linesWithoutStack = sparkError.Split('\n').Where(line => !line.StartsWith("\tat ", StringComparison.Ordinal));
        var executorWasLost = sparkError.Contains("ExecutorLostFailure", StringComparison.Ordinal);
        return new Failure
        {
            Kind = executorWasLost ? FailureKind.Lost : FailureKind.Runner,
            Message = $"Spark could not run '{stepName}': {string.Join('\n', linesWithoutStack).TrimEnd()}",
        };
    }

    // The closing tag is optional, in case the text was cut short on its way.
    [GeneratedRegex(@"\[beam (?<mark>\w+)\] (?<summary>.*?)(?: \[/beam\]|\z)", RegexOptions.Singleline)]
    private static partial Regex MarkedText();

    private FailedAttempt? Find(string mark)
    {
        lock (_lock)
        {
            return _recent.FirstOrDefault(attempt => attempt.Mark == mark);
        }
    }
}
