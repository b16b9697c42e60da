using Google.Protobuf;
using JobServer.Protocol.Pipelines;
using Environment = JobServer.Protocol.Pipelines.Environment;

namespace JobServer.Jobs;

/// <summary>Walks SDK environments, into the alternatives of any-of ones.</summary>
internal static class EnvironmentTree
{
    public const string AnyOf = "beam:env:anyof:v1";
    public const string Docker = "beam:env:docker:v1";
    public const string Process = "beam:env:process:v1";
    public const string External = "beam:env:external:v1";
    public const string Subprocess = "beam:env:harness_subprocess_python:v1";

    private const int MaxDepth = 8;

    /// <summary>The environment, and every alternative in it.</summary>
    /// <exception cref="InvalidDataException">Alternatives nest too deeply.</exception>
    /// <exception cref="InvalidProtocolBufferException">A payload is malformed.</exception>
    public static List<Environment> Flatten(Environment environment)
    {
        var all = new List<Environment>();
        Rewrite(environment, each =>
        {
            all.Add(each);
            return each;
        });
        return all;
    }

    /// <summary>Applies <paramref name="change"/> to each alternative, and then to the whole. An alternative changed to null is dropped.</summary>
    public static Environment? Rewrite(Environment environment, Func<Environment, Environment?> change, int depth = 0)
    {
        if (environment.Urn != AnyOf)
        {
            return change(environment);
        }

        if (depth == MaxDepth)
        {
            throw new InvalidDataException($"its alternatives nest more than {MaxDepth} deep");
        }

        var alternatives = AnyOfEnvironmentPayload.Parser.ParseFrom(environment.Payload).Environments
            .Select(alternative => Rewrite(alternative, change, depth + 1)).OfType<Environment>();
        var copy = environment.Clone();
        copy.Payload = new AnyOfEnvironmentPayload { Environments = { alternatives } }.ToByteString();
        return change(copy);
    }

    /// <summary>A pipeline that shares all but its environments with this one.</summary>
    public static Pipeline Rewrite(Pipeline pipeline, Func<Environment, Environment?> change)
    {
        var components = pipeline.Components ?? new();
        var changed = components.Environments.ToDictionary(entry => entry.Key, entry => Rewrite(entry.Value, change) ?? entry.Value);
        return changed.All(entry => entry.Value.Equals(components.Environments[entry.Key])) ? pipeline : new Pipeline
        {
            RootTransformIds = { pipeline.RootTransformIds },
            DisplayData = { pipeline.DisplayData },
            Requirements = { pipeline.Requirements },
            Components = new Components
            {
                Transforms = { components.Transforms },
                Pcollections = { components.Pcollections },
                WindowingStrategies = { components.WindowingStrategies },
                Coders = { components.Coders },
                Environments = { changed },
            },
        };
    }
}
