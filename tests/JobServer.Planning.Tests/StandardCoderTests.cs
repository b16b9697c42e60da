using System.Text;
using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Testing;
using YamlDotNet.RepresentationModel;

namespace JobServer.Planning.Tests;

/// <summary>Beam's reference encodings, read with the shapes that the planner gives their coders.</summary>
public class StandardCoderTests
{
    [SkippableFact]
    public void Every_vector_is_read_to_its_exact_end_and_no_prefix_of_it_is()
    {
        var path = Repository.Shared("beam/standard_coders.yaml");
        Skip.If(path is null, "Beam's coder vectors are absent.");
        var documents = new YamlStream();
        documents.Load(new StringReader(File.ReadAllText(path)));

        var vectors = documents.SelectMany(document => Vectors((YamlMappingNode)document.RootNode)).ToList();

        Assert.InRange(vectors.Count, 100, int.MaxValue);
        Assert.All(vectors, vector =>
        {
            var (_, coder, bytes) = vector;
            Assert.Equal(bytes.Length, coder.Skip(bytes, 0));
            Assert.Equal(bytes.Length + 1, coder.Skip([0xFF, .. bytes, 0xFF], 1));
            Assert.All(Enumerable.Range(0, bytes.Length), length => Assert.Equal(WireCoder.Incomplete, coder.Skip(bytes.AsSpan(0, length), 0)));
        });
    }

    private static IEnumerable<(string Coder, WireCoder Wire, byte[] Bytes)> Vectors(YamlMappingNode section)
    {
        var description = Describe((YamlMappingNode)section["coder"]);
        var outer = section.Children.TryGetValue("nested", out var nested) && nested.ToString() == "false";
        var graph = new Sketch();
        graph.ParDo("Use", graph.Impulse(), sides: [graph.Create("Values", outer ? $"lp({description})" : description)]);
        var plan = Planner.Plan(graph.Pipeline);
        var shape = plan.Channels.Single().Shape.Value.Clone();
        var prefixed = plan.StageOf("Values").BundleDescriptor.Writes().StartsWith("lp(", StringComparison.Ordinal);

        // A channel holds whole iterables. Only a group on its way to a harness ends in a token.
        if (description.StartsWith("state_backed", StringComparison.Ordinal) && !outer)
        {
            shape.Kind = CoderShape.Types.Kind.StateBackedIterable;
        }

        foreach (var example in ((YamlMappingNode)section["examples"]).Children.Keys)
        {
            using var bytes = new ByteBuffer();
            var encoded = Encoding.Latin1.GetBytes(example.ToString());
            if (prefixed)
            {
                bytes.WriteVarint(encoded.Length);
            }

            bytes.Write(encoded);
            yield return (description, new WireCoder(shape), bytes.ToArray());
        }
    }

    private static string Describe(YamlMappingNode coder) => coder["urn"].ToString().Split(':')[2]
        + (coder.Children.TryGetValue("components", out var parts) ? $"({string.Join(',', ((YamlSequenceNode)parts).Cast<YamlMappingNode>().Select(Describe))})" : "");
}
