using System.Text.RegularExpressions;
using JobServer.Model;
using JobServer.Protocol;
using Kind = JobServer.Protocol.Failure.Types.Kind;

namespace JobServer.Worker.Tasks;

/// <summary>Words the exception that ended an attempt for the user, with the place in their pipeline where it happened.</summary>
internal static partial class FailureWording
{
    /// <summary>The transforms that the planner adds, such as a descriptor's source and sinks, have URNs that start so.</summary>
    private const string RunnerUrnPrefix = "beam:runner:";

    public static FailureException Explain(Exception e, Stage stage, Plan plan)
    {
        var failure = ToFailure(e);
        var transform = failure.Kind == Kind.UserCode ? FindFailedTransform(failure.Message, stage, plan) : null;
        if (transform is null)
        {
            failure.Message = $"Stage '{stage.Name}' failed: {failure.Message}";
        }
        else
        {
            failure.TransformId = transform.TransformId;
            failure.Message = $"Transform '{transform.UniqueName}' failed: {failure.Message}";
        }

        return new FailureException(failure, e);
    }

    private static Failure ToFailure(Exception e) => e switch
    {
        FailureException known => known.Failure.Clone(),
        IOException or UnauthorizedAccessException => new Failure { Message = $"A file could not be read or written: {e.Message}" },
        InvalidDataException => new Failure { Message = e.Message },
        _ => new Failure { Message = $"The runner has a fault: {e}" },
    };

    /// <summary>Python and Go name the transform in their errors. For other SDKs it is known only if the stage has just one.</summary>
    private static TransformOrigin? FindFailedTransform(string error, Stage stage, Plan plan)
    {
        var candidates = UserTransformsOf(stage, plan);
        return NamedByPython(error, candidates) ?? NamedByGo(error, candidates) ?? OnlyOneOf(candidates);
    }

    private static List<UserTransform> UserTransformsOf(Stage stage, Plan plan)
    {
        var transforms = new List<UserTransform>();
        if (stage.BundleDescriptor is null)
        {
            return transforms;
        }

        foreach (var (id, transform) in stage.BundleDescriptor.ProcessBundle.Transforms)
        {
            var isRunners = transform.Spec is { } spec && spec.Urn.StartsWith(RunnerUrnPrefix, StringComparison.Ordinal);
            if (!isRunners && plan.Origins.TryGetValue(id, out var origin))
            {
                transforms.Add(new UserTransform(id, transform.UniqueName, origin));
            }
        }

        return transforms;
    }

    private static TransformOrigin? NamedByPython(string error, List<UserTransform> candidates) =>
        candidates.Find(candidate => error.Contains($"[while running '{candidate.Name}']", StringComparison.Ordinal))?.Origin;

    /// <summary>Go names each fused DoFn that the error passed through. The last of them raised it.</summary>
    private static TransformOrigin? NamedByGo(string error, List<UserTransform> candidates)
    {
        foreach (var match in GoDoFn().Matches(error).Reverse())
        {
            var id = match.Groups["id"].Value;
            if (candidates.Find(candidate => candidate.Id == id) is { } named)
            {
                return named.Origin;
            }
        }

        return null;
    }

    /// <summary>Several transforms of a descriptor may stand for one of the user's.</summary>
    private static TransformOrigin? OnlyOneOf(List<UserTransform> candidates)
    {
        var origins = candidates.DistinctBy(candidate => candidate.Origin.TransformId).Count();
        return origins == 1 ? candidates[0].Origin : null;
    }

    [GeneratedRegex(@"DoFn\[UID:\d+, PID:(?<id>[^,]+),")]
    private static partial Regex GoDoFn();

    /// <summary>A transform by its id and name in the descriptor, and the user's transform that it stands for.</summary>
    private sealed record UserTransform(string Id, string Name, TransformOrigin Origin);
}
