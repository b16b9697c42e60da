namespace JobServer.Jobs;

/// <summary><see cref="Admission"/> refused a pipeline. The message lists every reason, and is worded for the user.</summary>
internal sealed class SubmissionRefusedException(IReadOnlyList<string> problems) : Exception(Describe(problems))
{
    private static string Describe(IReadOnlyList<string> problems)
    {
        if (problems.Count == 1)
        {
            return $"The pipeline cannot run: {problems[0]}";
        }

        var list = string.Concat(problems.Select(problem => "\n- " + problem));
        return $"The pipeline cannot run, for {problems.Count} reasons:{list}";
    }
}
