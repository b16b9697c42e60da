using System.IO.Compression;
using Google.Protobuf;
using Google.Protobuf.WellKnownTypes;
using JobServer.Model.Environments;
using JobServer.Protocol.Pipelines;

namespace JobServer.Spark.Jars;

/// <summary>Writes a job jar: a <see cref="ServerJar"/> that also holds a pipeline, and that <c>spark-submit</c> can run.</summary>
/// <remarks>
/// The layout is that of Beam's own job jars, since Python's SDK also makes one by adding a pipeline to the server's jar. See
/// https://github.com/apache/beam/blob/master/sdks/python/apache_beam/runners/portability/abstract_job_service.py
/// </remarks>
public static class JobJar
{
    internal const int FormatVersion = 1;
    internal const string Root = "BEAM-PIPELINE";
    internal const string Manifest = Root + "/pipeline-manifest.json";
    internal const string PipelineFile = "pipeline.json";
    internal const string OptionsFile = "pipeline-options.json";
    internal const string ClassPathScheme = "classpath://";
    internal const string FileType = "beam:artifact:type:file:v1";

    private const string MainClass = "org.apache.beam.runners.spark.SparkPipelineRunner";
    private const int MaxJobNameLength = 100;

    /// <summary>Does what the option <c>output_executable_path</c> asks. The caller then reports DONE, and runs nothing.</summary>
    /// <param name="pipeline">As staged: each dependency is a file whose sha256 is a key of <paramref name="artifacts"/>.</param>
    /// <param name="artifacts">The local file of each artifact, by SHA-256.</param>
    /// <exception cref="Model.FailureException">The jar cannot be written.</exception>
    public static void Write(
        string path, string jobName, Pipeline pipeline, Struct options, IReadOnlyDictionary<string, string> artifacts) =>
        ServerJar.Write(path, MainClass, CompressionLevel.Optimal, jar => AddJob(jar, jobName, pipeline, options, artifacts));

    internal static void AddJob(
        ZipArchive jar, string jobName, Pipeline pipeline, Struct options, IReadOnlyDictionary<string, string> artifacts)
    {
        var safeName = ToFolderName(jobName);
        var folder = $"{Root}/{safeName}";
        var written = new HashSet<string>();

        ArtifactFilePayload AddArtifact(ArtifactInformation artifact)
        {
            // The file keeps its name, which an SDK's boot program uses if the artifact's role gives none.
            var file = ArtifactFilePayload.Parser.ParseFrom(artifact.TypePayload);
            var entry = $"{folder}/artifacts/{file.Sha256}/{Path.GetFileName(file.Path)}";
            if (written.Add(entry))
            {
                using var content = File.OpenRead(artifacts[file.Sha256]);
                ServerJar.Add(jar, entry, content, CompressionLevel.Fastest);
            }

            return new ArtifactFilePayload { Path = ClassPathScheme + entry, Sha256 = file.Sha256 };
        }

        var packed = MapArtifacts(pipeline, AddArtifact);
        ServerJar.AddText(jar, $"{folder}/{PipelineFile}", JsonFormatter.Default.Format(packed));
        ServerJar.AddText(jar, $"{folder}/{OptionsFile}", JsonFormatter.Default.Format(WithExplicitNulls(options)));
        ServerJar.AddText(jar, Manifest, $$"""{"defaultJobName": "{{safeName}}", "formatVersion": {{FormatVersion}}}""");
    }

    /// <summary>Copies a pipeline, replacing each dependency of each environment by the file that <paramref name="map"/> gives.</summary>
    internal static Pipeline MapArtifacts(Pipeline pipeline, Func<ArtifactInformation, ArtifactFilePayload> map)
    {
        return EnvironmentTree.Rewrite(pipeline, environment =>
        {
            var copy = environment.Clone();
            foreach (var artifact in copy.Dependencies)
            {
                artifact.TypePayload = map(artifact).ToByteString();
                artifact.TypeUrn = FileType;
            }

            return copy;
        });
    }

    /// <summary>The result needs no escaping, either in a path or in JSON.</summary>
    private static string ToFolderName(string jobName)
    {
        if (jobName.Length == 0)
        {
            return "_";
        }

        var characters = jobName.Take(MaxJobNameLength);
        return string.Concat(characters.Select(c => char.IsAsciiLetterOrDigit(c) || c == '-' ? c : '_'));
    }

    /// <summary>A protobuf Value may have no kind at all, which JSON cannot express. In the copy, each such value is null.</summary>
    private static Struct WithExplicitNulls(Struct options)
    {
        var copy = options.Clone();
        var unvisited = new Stack<Value>(copy.Fields.Values);
        while (unvisited.TryPop(out var value))
        {
            if (value.KindCase == Value.KindOneofCase.None)
            {
                value.NullValue = NullValue.NullValue;
            }

            foreach (var child in ChildrenOf(value))
            {
                unvisited.Push(child);
            }
        }

        return copy;
    }

    private static ICollection<Value> ChildrenOf(Value value) => value.KindCase switch
    {
        Value.KindOneofCase.StructValue => value.StructValue.Fields.Values,
        Value.KindOneofCase.ListValue => value.ListValue.Values,
        _ => [],
    };
}
