using JobServer.Testing;
using YamlDotNet.RepresentationModel;

namespace JobServer.Execution.Tests.Worker;

/// <summary>
/// Beam's trigger transcripts, on a real worker. Those that name an error must fail with it. See
/// https://github.com/apache/beam/blob/master/sdks/python/apache_beam/testing/data/trigger_transcripts.yaml.
/// </summary>
public sealed class TranscriptTests
{
    [SkippableFact]
    public async Task Every_transcript_holds()
    {
        var path = Repository.BeamData("trigger_transcripts.yaml");

        var transcripts = Parse(await File.ReadAllTextAsync(path));

        var namesInFile = File.ReadLines(path).Count(line => line.StartsWith("name:", StringComparison.Ordinal));
        Assert.Equal(namesInFile, transcripts.Count);
        foreach (var transcript in transcripts)
        {
            // The name is compared too, so that a failure shows it.
            var error = await transcript.PlayAsync();
            Assert.Equal((transcript.Name, transcript.ExpectedError), (transcript.Name, error));
        }
    }

    private static List<TriggerTranscript> Parse(string text)
    {
        // One mapping in the file has no space after its colon, which only Python's parser accepts.
        var yaml = new YamlStream();
        yaml.Load(new StringReader(text.Replace("values:[", "values: [", StringComparison.Ordinal)));
        var specs = yaml.Documents.Select(document => document.RootNode).OfType<YamlMappingNode>();
        return [.. specs.Select(spec => new TriggerTranscript(spec))];
    }
}
