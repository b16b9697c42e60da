using Google.Protobuf.WellKnownTypes;
using JobServer.Protocol.Pipelines;

namespace JobServer.Spark.Jars;

/// <summary>A job that has been read from a job jar.</summary>
/// <param name="Pipeline">As if staged: each dependency is a file whose sha256 is a key of <paramref name="Artifacts"/>.</param>
/// <param name="Artifacts">The local file of each artifact, by SHA-256.</param>
public sealed record PackedJob(string Name, Pipeline Pipeline, Struct Options, IReadOnlyDictionary<string, string> Artifacts);
