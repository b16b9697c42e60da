using System.Buffers.Binary;
using JobServer.Execution.Checkpoints;
using JobServer.Execution.Rounds;
using JobServer.Model;
using JobServer.Planning;
using JobServer.Protocol;
using JobServer.Shuffle;
using JobServer.Testing;
using JobServer.Testing.Sdk;

namespace JobServer.Execution.Tests.Coordination;

/// <summary>The bytes of a checkpoint's manifest, whole and damaged.</summary>
public sealed class ManifestTests
{
    // The layout is repeated here, so that a change to the stored format fails these tests.
    private const int VersionLowByteOffset = 11;
    private const int ChecksumOffset = 12;
    private const int MessageOffset = 20;

    [Fact]
    public void A_manifest_comes_back_whole_and_any_part_of_it_is_torn()
    {
        var (manifest, compatibility) = Sample();
        var bytes = ManifestFormat.Write(manifest);

        Assert.Equal(manifest.State.Stages, compatibility.Restore(ManifestFormat.Read(bytes), "folder").Stages);
        Assert.All(
            Enumerable.Range(0, bytes.Length),
            length => Assert.Throws<InvalidDataException>(() => ManifestFormat.Read(bytes.AsSpan(0, length))));
    }

    [Fact]
    public void A_later_format_is_refused_and_not_taken_for_torn()
    {
        var bytes = ManifestFormat.Write(Sample().Manifest);
        bytes[VersionLowByteOffset]++;

        var refusal = Assert.Throws<FailureException>(() => ManifestFormat.Read(bytes));

        Assert.Contains("has format 3, and this release reads formats 1 to 2", refusal.Message);
    }

    [Fact]
    public void Damage_under_a_valid_checksum_gives_a_clear_refusal_or_a_usable_state()
    {
        var (manifest, compatibility) = Sample();
        var bytes = ManifestFormat.Write(manifest);
        var refused = 0;
        Damage.InPlace.Holds(20_000, damage =>
        {
            byte[] damaged = [.. bytes[..MessageOffset], .. damage.ApplyTo(bytes.AsSpan(MessageOffset))];
            BinaryPrimitives.WriteUInt64BigEndian(damaged.AsSpan(ChecksumOffset), KeyHash.Of(damaged.AsSpan(MessageOffset)));
            try
            {
                var state = compatibility.Restore(ManifestFormat.Read(damaged), "folder");
                Assert.Equal(manifest.Stages.Count, state.Stages.Count);
            }
            catch (Exception e) when (e is InvalidDataException or FailureException)
            {
                refused++;
            }
        });

        Assert.InRange(refused, 10_000, 20_000);
    }

    private static (Manifest Manifest, CheckpointCompatibility Compatibility) Sample()
    {
        var pipeline = new ScriptedPipeline();
        var side = pipeline.Create(1L).AsIterable();
        pipeline.Create(("a", 1L)).SumPerKey().ParDo<long>("Join", (_, _) => { }, side);
        var graph = new PlanGraph(Planner.Plan(pipeline.ToProto()));
        var compatibility = new CheckpointCompatibility(graph);
        var state = RoundSchedule.InitialState(graph, keyGroups: 8);
        var groupingStage = graph.Plan.Stages.First(stage => stage.Kind == Stage.Types.Kind.Groups);
        var grouping = state.Stages[groupingStage.Id];
        grouping.KeyGroups.Add(new KeyGroup { Id = 3, Runs = { new FileRange { File = "data-1.state", Offset = 5, Length = 70 } } });
        grouping.PushedBack.Add(new PushedBack { Blocks = new FileRange { File = "data-2.parked", Length = 9 } });
        var manifest = new Manifest { Number = 1, State = state, Stages = { compatibility.Stages }, Views = { compatibility.Views } };
        manifest.Files.Add(StateFiles.MinLengths(state));
        return (manifest, compatibility);
    }
}
