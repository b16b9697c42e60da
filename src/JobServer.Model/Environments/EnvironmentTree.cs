using Google.Protobuf;
using Google.Protobuf.Collections;
using JobServer.Protocol.Pipelines;
using Environment = JobServer.Protocol.Pipelines.Environment;

namespace JobServer.Model.Environments;

/// <summary>Walks SDK environments, into the alternatives of any-of ones.</summary>
public static class EnvironmentTree
{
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

    /// <summary>Applies <paramref name="change"/> to each alternative, and then to the whole. An alternative changed to null is dropped.</summary>
    public static Environment? Rewrite(Environment environment, Func<Environment, Environment?> change, int depth = 0)
    {
        if (environment.Urn != EnvironmentUrns.AnyOf)
        {
            return change(environment);
        }

        var alternatives = ReadPayload(environment, depth)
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

    private static RepeatedField<Environment> ReadPayload(Environment anyOf, int depth)
    {
        if (depth == MaxDepth)
        {
            throw new InvalidDataException($"its alternatives nest more than {MaxDepth} deep");
        }

        return AnyOfEnvironmentPayload.Parser.ParseFrom(anyOf.Payload).Environments;
    }
}
