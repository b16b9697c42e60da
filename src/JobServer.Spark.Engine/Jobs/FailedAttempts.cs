using System.Text.RegularExpressions;
using JobServer.Protocol;
using JobServer.Protocol.Bridge;
using Kind = JobServer.Protocol.Failure.Types.Kind;

namespace JobServer.Spark.Engine.Jobs;

/// <summary>
/// Turns Spark's error text back into the failure behind it. A worker sends each failure ahead, and its task's exception
/// carries only a mark and a summary. The bridge marks its own as "lost" or "fatal".
/// </summary>
internal sealed partial class FailedAttempts
{
    private const int Kept = 512;

    private readonly Queue<FailedAttempt> recent = new();

    public void Add(FailedAttempt attempt)
    {
        lock (recent)
        {
            recent.Enqueue(attempt);
            if (recent.Count > Kept)
            {
                recent.Dequeue();
            }
        }
    }

    public Failure Explain(string stepName, string sparkError)
    {
        if (Marked().Match(sparkError) is not { Success: true } marked)
        {
            var words = string.Join('\n', sparkError.Split('\n').Where(line => !line.StartsWith("\tat ", StringComparison.Ordinal)));
            var lost = sparkError.Contains("ExecutorLostFailure", StringComparison.Ordinal);
            return new Failure { Kind = lost ? Kind.Lost : Kind.Runner, Message = $"Spark could not run '{stepName}': {words.TrimEnd()}" };
        }

        var mark = marked.Groups[1].Value;
        lock (recent)
        {
            return recent.FirstOrDefault(attempt => attempt.Mark == mark)?.Failure
                ?? new Failure { Kind = mark switch { "lost" => Kind.Lost, "fatal" => Kind.Fatal, _ => Kind.Runner }, Message = marked.Groups[2].Value };
        }
    }

    [GeneratedRegex(@"\[beam (\w+)\] (.*?)(?: \[/beam\]|\z)", RegexOptions.Singleline)]
    private static partial Regex Marked();
}
