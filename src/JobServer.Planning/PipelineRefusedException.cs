namespace JobServer.Planning;

/// <summary>The pipeline is malformed, or asks for something that this runner cannot do.</summary>
public sealed class PipelineRefusedException(IReadOnlyList<string> problems) : Exception(Summarize(problems))
{
    // The message travels in a gRPC trailer, which clients limit to 8 kB.
    private const int MessageBudget = 4000;

    /// <summary>A sentence or two for each problem, starting with the transform that it is in.</summary>
    public IReadOnlyList<string> Problems { get; } = problems;

    private static string Summarize(IReadOnlyList<string> problems)
    {
        if (problems.Count == 1)
        {
            return $"The pipeline cannot run. {problems[0]}";
        }

        var length = 0;
        var shown = problems.TakeWhile((problem, index) => (length += problem.Length) <= MessageBudget || index == 0).ToList();
        var rest = shown.Count < problems.Count ? $"\n- and {problems.Count - shown.Count} more." : "";
        return $"The pipeline cannot run. It has {problems.Count} problems:\n- {string.Join("\n- ", shown)}{rest}";
    }
}
