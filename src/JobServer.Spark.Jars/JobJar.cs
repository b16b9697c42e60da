using System.IO.Compression;
using Google.Protobuf;
using Google.Protobuf.WellKnownTypes;
using JobServer.Model.Environments;
using JobServer.Protocol.Pipelines;

namespace JobServer.Spark.Jars;

/// <summary>A pipeline packed with all that runs it, in the layout that Beam's own job jars have.</summary>
public static class JobJar
{
    internal const int FormatVersion = 1;
    internal const string Root = "BEAM-PIPELINE";
    internal const string Manifest = Root + "/pipeline-manifest.json";
    internal const string ClassPath = "classpath://";
    internal const string FileType = "beam:artifact:type:file:v1";

    private const string MainClass = "org.apache.beam.runners.spark.SparkPipelineRunner";

    /// <summary>Does what the <c>output_executable_path</c> option asks. The caller then reports DONE, and runs nothing.</summary>
    /// <param name="pipeline">As staged: each dependency is a file artifact whose sha256 is a key of <paramref name="artifacts"/>.</param>
    /// <param name="artifacts">The local file of each artifact, by SHA-256.</param>
    /// <exception cref="Model.FailureException">The jar cannot be written.</exception>
    public static void Write(string path, string jobName, Pipeline pipeline, Struct options, IReadOnlyDictionary<string, string> artifacts) =>
        ServerJar.Write(path, MainClass, CompressionLevel.Optimal, jar => AddJob(jar, jobName, pipeline, options, artifacts));

    internal static void AddJob(ZipArchive jar, string jobName, Pipeline pipeline, Struct options, IReadOnlyDictionary<string, string> artifacts)
    {
        var name = string.Concat(jobName.Take(100).Select(letter => char.IsAsciiLetterOrDigit(letter) || letter == '-' ? letter : '_').DefaultIfEmpty('_'));
        var written = new HashSet<string>();
        var packed = MapArtifacts(pipeline, artifact =>
        {
            // The file keeps its name, which a boot program uses when the artifact's role gives none.
            var file = ArtifactFilePayload.Parser.ParseFrom(artifact.TypePayload);
            var entry = $"{Root}/{name}/artifacts/{file.Sha256}/{Path.GetFileName(file.Path)}";
            if (written.Add(entry))
            {
                using var content = File.OpenRead(artifacts[file.Sha256]);
                ServerJar.Add(jar, entry, content, CompressionLevel.Fastest);
            }

            return new ArtifactFilePayload { Path = ClassPath + entry, Sha256 = file.Sha256 };
        });
        ServerJar.AddText(jar, $"{Root}/{name}/pipeline.json", JsonFormatter.Default.Format(packed));
        ServerJar.AddText(jar, $"{Root}/{name}/pipeline-options.json", JsonFormatter.Default.Format(WithExplicitNulls(options.Clone())));
        ServerJar.AddText(jar, Manifest, $$"""{"defaultJobName": "{{name}}", "formatVersion": {{FormatVersion}}}""");
    }

    /// <summary>A copy of the pipeline in which each dependency, of alternative environments too, is the file that <paramref name="map"/> gives.</summary>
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

    // JSON has no way to write a value of no kind.
    private static Struct WithExplicitNulls(Struct options)
    {
        for (var values = new Stack<Value>(options.Fields.Values); values.TryPop(out var value);)
        {
            if (value.KindCase == Value.KindOneofCase.None)
            {
                value.NullValue = NullValue.NullValue;
            }

            (value.StructValue?.Fields.Values ?? value.ListValue?.Values ?? []).ToList().ForEach(values.Push);
        }

        return options;
    }
}
