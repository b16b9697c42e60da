using System.Text.RegularExpressions;
using JobServer.Model;
using JobServer.Protocol;
using Kind = JobServer.Protocol.Failure.Types.Kind;

namespace JobServer.Worker.Tasks;

/// <summary>Says where in the user's pipeline a failure happened.</summary>
internal static partial class FailureWording
{
    public static FailureException Explain(Exception e, Stage stage, Plan plan)
    {
        var failure = e switch
        {
            FailureException known => known.Failure.Clone(),
            IOException or UnauthorizedAccessException => new Failure { Message = $"A file could not be read or written: {e.Message}" },
            InvalidDataException => new Failure { Message = e.Message },
            _ => new Failure { Message = $"The runner has a fault: {e}" },
        };
        var culprit = failure.Kind == Kind.UserCode ? Culprit(failure.Message, stage, plan) : null;
        failure.TransformId = culprit?.TransformId ?? failure.TransformId;
        failure.Message = culprit is null ? $"Stage '{stage.Name}' failed: {failure.Message}" : $"Transform '{culprit.UniqueName}' failed: {failure.Message}";
        return new FailureException(failure, e);
    }

    /// <summary>Python and Go name the transform in their errors. For the others it is known only if the stage has just one.</summary>
    private static TransformOrigin? Culprit(string error, Stage stage, Plan plan)
    {
        var candidates = (stage.BundleDescriptor?.ProcessBundle.Transforms ?? [])
            .Where(entry => plan.Origins.ContainsKey(entry.Key) && entry.Value.Spec?.Urn.StartsWith("beam:runner:", StringComparison.Ordinal) != true)
            .Select(entry => (Id: entry.Key, Name: entry.Value.UniqueName, Origin: plan.Origins[entry.Key]))
            .ToList();
        var python = candidates.Where(candidate => error.Contains($"[while running '{candidate.Name}']", StringComparison.Ordinal));
        var go = GoDoFn().Matches(error).Reverse().SelectMany(match => candidates.Where(candidate => candidate.Id == match.Groups[1].Value));
        var only = candidates.DistinctBy(candidate => candidate.Origin.TransformId).Count() == 1 ? candidates : [];
        return python.Concat(go).Concat(only).Select(candidate => candidate.Origin).FirstOrDefault();
    }

    [GeneratedRegex(@"DoFn\[UID:\d+, PID:([^,]+),")]
    private static partial Regex GoDoFn();
}
