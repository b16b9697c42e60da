namespace JobServer.Planning;

/// <summary>
/// The pipeline is malformed, or asks for something that this runner cannot do. The server sends the message to the submitting SDK.
/// </summary>
public sealed class PipelineRefusedException(IReadOnlyList<string> problems) : Exception(Summarize(problems))
{
    /// <summary>The message travels in a gRPC trailer, which clients limit to 8 kB.</summary>
    private const int MaxListedLength = 4000;

    /// <summary>A sentence or two for each problem, starting with the transform that it is in.</summary>
    public IReadOnlyList<string> Problems { get; } = problems;

    private static string Summarize(IReadOnlyList<string> problems)
    {
        if (problems.Count == 1)
        {
            return $"The pipeline cannot run. {problems[0]}";
        }

        var listed = ProblemsThatFit(problems);
        var omitted = problems.Count - listed.Count;
        if (omitted > 0)
        {
            listed.Add($"and {omitted} more.");
        }

        return $"The pipeline cannot run. It has {problems.Count} problems:\n- {string.Join("\n- ", listed)}";
    }

    /// <summary>The first problem, however long it is, and as many of the next ones as fit in the message.</summary>
    private static List<string> ProblemsThatFit(IReadOnlyList<string> problems)
    {
        var listed = new List<string>();
        var length = 0;
        foreach (var problem in problems)
        {
            length += problem.Length;
            if (length > MaxListedLength && listed.Count > 0)
            {
                break;
            }

            listed.Add(problem);
        }

        return listed;
    }
}
