using Google.Protobuf;
using Google.Protobuf.Collections;
using JobServer.Protocol.Pipelines;
using Environment = JobServer.Protocol.Pipelines.Environment;

namespace JobServer.Model.Environments;

/// <summary>
/// Walks SDK environments. An any-of environment lists alternatives, which may be any-of environments themselves, so an environment is
/// a tree. Whatever checks, starts, stages for or redacts an environment goes through this class, so that none misses an alternative.
/// See AnyOfEnvironmentPayload in
/// https://github.com/apache/beam/blob/master/model/pipeline/src/main/proto/org/apache/beam/model/pipeline/v1/beam_runner_api.proto
/// </summary>
public static class EnvironmentTree
{
    private const int MaxDepth = 8;

    /// <summary>The environment and every alternative in it. An any-of environment comes after its alternatives.</summary>
    /// <exception cref="InvalidDataException">Alternatives nest too deeply.</exception>
    /// <exception cref="InvalidProtocolBufferException">A payload is malformed.</exception>
    public static List<Environment> Flatten(Environment environment)
    {
        var all = new List<Environment>();
        Rewrite(environment, Collect);
        return all;

        Environment Collect(Environment each)
        {
            all.Add(each);
            return each;
        }
    }

    /// <summary>
    /// The environments in which a harness could be started for this one: itself, or the alternatives of an any-of environment.
    /// An alternative that lists no capabilities or no dependencies takes those of the environment around it.
    /// </summary>
    /// <inheritdoc cref="Flatten" path="/exception"/>
    public static List<Environment> Alternatives(Environment environment, int depth = 0)
    {
        if (environment.Urn != EnvironmentUrns.AnyOf)
        {
            return [environment];
        }

        var found = new List<Environment>();
        foreach (var alternative in ReadPayload(environment, depth))
        {
            if (alternative.Capabilities.Count == 0)
            {
                alternative.Capabilities.Add(environment.Capabilities);
            }

            if (alternative.Dependencies.Count == 0)
            {
                alternative.Dependencies.Add(environment.Dependencies);
            }

            found.AddRange(Alternatives(alternative, depth + 1));
        }

        return found;
    }

    /// <summary>
    /// Applies <paramref name="change"/> to each alternative, and then to the environment around it. An alternative for which it
    /// returns null is dropped.
    /// </summary>
    /// <inheritdoc cref="Flatten" path="/exception"/>
    public static Environment? Rewrite(Environment environment, Func<Environment, Environment?> change, int depth = 0)
    {
        if (environment.Urn != EnvironmentUrns.AnyOf)
        {
            return change(environment);
        }

        var payload = new AnyOfEnvironmentPayload();
        foreach (var alternative in ReadPayload(environment, depth))
        {
            if (Rewrite(alternative, change, depth + 1) is { } changed)
            {
                payload.Environments.Add(changed);
            }
        }

        var copy = environment.Clone();
        copy.Payload = payload.ToByteString();
        return change(copy);
    }

    /// <summary>
    /// Rewrites each of a pipeline's environments. Transforms refer to those, so one for which <paramref name="change"/> returns null
    /// is kept as it was.
    /// </summary>
    /// <returns>The same pipeline if nothing changed. Otherwise a shallow copy, since a pipeline can be very large.</returns>
    public static Pipeline Rewrite(Pipeline pipeline, Func<Environment, Environment?> change)
    {
        var components = pipeline.Components ?? new();
        var environments = new Dictionary<string, Environment>();
        var anyChanged = false;
        foreach (var (id, environment) in components.Environments)
        {
            var rewritten = Rewrite(environment, change) ?? environment;
            environments[id] = rewritten;
            anyChanged |= !rewritten.Equals(environment);
        }

        if (!anyChanged)
        {
            return pipeline;
        }

        return new Pipeline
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
                Environments = { environments },
            },
        };
    }

    private static RepeatedField<Environment> ReadPayload(Environment anyOf, int depth)
    {
        if (depth == MaxDepth)
        {
            throw new InvalidDataException($"its alternatives nest more than {MaxDepth} deep");
        }

        return AnyOfEnvironmentPayload.Parser.ParseFrom(anyOf.Payload).Environments;
    }
}
