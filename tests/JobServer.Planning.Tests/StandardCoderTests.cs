using System.Text;
using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Testing;
using YamlDotNet.RepresentationModel;

namespace JobServer.Planning.Tests;

/// <summary>
/// Reads Beam's reference encodings, standard_coders.yaml, with the shapes that the planner gives their coders. The file is optional data
/// beside the checkout, so the test may skip.
/// </summary>
public class StandardCoderTests
{
    [SkippableFact]
    public void Every_vector_is_read_to_its_exact_end_and_no_prefix_of_it_is()
    {
        var path = Repository.BeamData("standard_coders.yaml");
        var documents = new YamlStream();
        documents.Load(new StringReader(File.ReadAllText(path)));

        var vectors = documents.SelectMany(document => ReadVectors((YamlMappingNode)document.RootNode)).ToList();

        Assert.InRange(vectors.Count, 100, int.MaxValue);
        Assert.All(vectors, AssertEndIsFound);
    }

    private static void AssertEndIsFound(CoderVector vector)
    {
        var (_, coder, bytes) = vector;
        byte[] amongOtherBytes = [0xFF, .. bytes, 0xFF];
        Assert.Equal(bytes.Length, coder.Skip(bytes, 0));
        Assert.Equal(bytes.Length + 1, coder.Skip(amongOtherBytes, 1));
        for (var length = 0; length < bytes.Length; length++)
        {
            Assert.Equal(WireCoder.Incomplete, coder.Skip(bytes.AsSpan(0, length), 0));
        }
    }

    /// <summary>Reads the examples of one coder.</summary>
    private static IEnumerable<CoderVector> ReadVectors(YamlMappingNode section)
    {
        var description = Describe((YamlMappingNode)section["coder"]);

        // A value is on the wire in the outer context only inside a length prefix.
        var isOuterContext = section.Children.TryGetValue("nested", out var nested) && nested.ToString() == "false";
        var (shape, isLengthPrefixed) = PlanWireCoder(isOuterContext ? $"lp({description})" : description);

        // A channel holds whole iterables. Only a group on its way to a harness ends in a token.
        if (description.StartsWith("state_backed", StringComparison.Ordinal) && !isOuterContext)
        {
            shape.Kind = ShapeKind.StateBackedIterable;
        }

        foreach (var example in ((YamlMappingNode)section["examples"]).Children.Keys)
        {
            using var bytes = new ByteBuffer();
            var encoded = Encoding.Latin1.GetBytes(example.ToString());
            if (isLengthPrefixed)
            {
                bytes.WriteVarint(encoded.Length);
            }

            bytes.Write(encoded);
            yield return new CoderVector(description, new WireCoder(shape), bytes.ToArray());
        }
    }

    /// <summary>Plans a pipeline whose one channel carries values of this coder.</summary>
    private static (CoderShape Shape, bool IsLengthPrefixed) PlanWireCoder(string description)
    {
        var builder = new PipelineProtoBuilder();
        builder.ParDo("Use", builder.Impulse(), sideInputs: [builder.Create("Values", description)]);
        var plan = Planner.Plan(builder.Pipeline);

        var wireCoder = plan.StageRunning("Values").BundleDescriptor.SinkCoder();
        return (plan.Channels.Single().Shape.Value.Clone(), wireCoder.StartsWith("lp(", StringComparison.Ordinal));
    }

    private static string Describe(YamlMappingNode coder)
    {
        var name = coder["urn"].ToString().Split(':')[2];
        if (!coder.Children.TryGetValue("components", out var components))
        {
            return name;
        }

        return CoderNotation.Format(name, [.. ((YamlSequenceNode)components).Cast<YamlMappingNode>().Select(Describe)]);
    }

    /// <param name="Description">Names the coder in the message of a failure.</param>
    private sealed record CoderVector(string Description, WireCoder Coder, byte[] Bytes);
}
