using JobServer.Execution.Checkpoints;
using JobServer.Execution.Rounds;
using JobServer.Execution.Updating;
using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Model.Plans;
using JobServer.Planning;
using JobServer.Protocol;
using JobServer.Testing.Sdk;
using Kind = JobServer.Protocol.Stage.Types.Kind;

namespace JobServer.Execution.Tests.Coordination;

/// <summary>Where saved state goes when a pipeline changes. Each saved file is named after what it belongs to.</summary>
public sealed class PipelineChangeTests
{
    private const long StreamWatermark = 100;

    private readonly List<string> _log = [];

    [Theory]
    [InlineData("main.sumFn'2", "main.sumFn")]
    [InlineData("CoGBK'1/e12_gbk", "CoGBK/e_gbk")]
    [InlineData("Join/Map(<lambda at job.py:17>)", "Join/Map(<lambda at job.py>)")]
    [InlineData("ParDo(Sum)2/ParMultiDo(Sum)", "ParDo(Sum)/ParMultiDo(Sum)")]
    [InlineData("Count.PerElement2/GroupByKey3", "Count.PerElement/GroupByKey")]
    [InlineData("Step2/Read topic 7", "Step2/Read topic 7")]
    public void A_stem_leaves_out_only_the_numbers_that_an_SDK_chose(string name, string stem) =>
        Assert.Equal(stem, TransformNames.Stem(name));

    [Fact]
    public void State_follows_its_transform_when_a_generated_name_passes_to_a_new_one()
    {
        var saved = Save(pipeline => Pairs(pipeline).GroupByKey("CoGBK").Map(group => group.Key, "Old reader"));

        var restored = Restore(saved, pipeline =>
        {
            var pairs = Pairs(pipeline);
            pairs.GroupByKey("CoGBK").Map(group => group.Key, "New reader");
            pairs.GroupByKey("CoGBK'1").Map(group => group.Key, "Old reader");
        });

        Assert.Equal(["CoGBK'1 has CoGBK"], restored.KeyedState);
    }

    [Fact]
    public void An_Impulse_is_known_by_what_it_feeds_and_a_new_one_fires()
    {
        var saved = Save(pipeline => Source(pipeline));

        var restored = Restore(saved, pipeline =>
        {
            pipeline.Create(1L).Map(number => number, "New branch");
            Source(pipeline);
        });

        Assert.Equal(["Impulse"], restored.ImpulsesToFire);
        Assert.Empty(restored.Checkpoint.Provenance.MutedEdges);
    }

    [Fact]
    public void Only_the_new_one_of_two_Creates_in_a_Flatten_fires()
    {
        var saved = Save(pipeline => Join(Source(pipeline), pipeline.Flatten(pipeline.Create(1L))));

        var restored = Restore(saved, pipeline => Join(Source(pipeline), pipeline.Flatten(pipeline.Create(2L), pipeline.Create(1L))));

        Assert.Equal(["Impulse#2"], restored.ImpulsesToFire);
    }

    [Fact]
    public void A_mapping_renames_all_in_a_composite_and_is_applied_once()
    {
        static void Sums(ScriptedPipeline pipeline)
        {
            var pairs = Pairs(pipeline);
            pairs.SumPerKey("A");
            pairs.SumPerKey("B");
        }

        var swap = Mapping("""{"A": "B", "B": "A"}""");

        var swapped = Restore(Save(Sums), Sums, swap);
        var restarted = Restore(swapped.Checkpoint, Sums, swap);

        Assert.Equal(["A/Group has B/Group", "B/Group has A/Group"], swapped.KeyedState);
        Assert.Equal(swapped.KeyedState, restarted.KeyedState);
    }

    [Theory]
    [InlineData("[]", "is not an object")]
    [InlineData("""{"A": 1}""", "Its entry 'A'")]
    [InlineData("""{"A": "B", "A/": "C"}""", "maps 'A' twice")]
    [InlineData("A=B", "must be JSON")]
    public void A_bad_mapping_is_explained(string json, string problem) =>
        Assert.Contains(problem, Assert.Throws<FormatException>(() => NameMapping.Parse(json)).Message);

    [Fact]
    public void State_without_a_transform_is_refused_unless_it_may_be_dropped()
    {
        static void Renamed(ScriptedPipeline pipeline) => Pairs(pipeline).SumPerKey("After");
        var saved = Save(pipeline => Pairs(pipeline).SumPerKey("Before"));

        var refusal = Assert.Throws<FailureException>(() => Restore(saved, Renamed));
        var allowed = Restore(saved, Renamed, new RestoreSettings { AllowNonRestoredState = true });
        var discarded = Restore(saved, Renamed, Mapping("""{"Before": "", "Typo": "After"}"""));

        Assert.Contains("'Before' is in the checkpoint, but not in the pipeline", refusal.Message);
        Assert.Empty(allowed.KeyedState.Concat(discarded.KeyedState));
        AssertLogged("'Before' .* dropped, because allow_non_restored_state");
        AssertLogged("'Before' .* dropped, because transform_name_mapping");
        AssertLogged("'Typo' .* has no effect");
    }

    [Fact]
    public void A_dropped_state_cell_leaves_the_others_and_its_name_cannot_be_used_again()
    {
        static Action<ScriptedPipeline> WithCells(params string[] names) => pipeline => Pairs(pipeline).ParDo(
            "Keep", new DoFn<(long, long), long>((_, _) => { }) { State = [.. names.Select(name => new BagCell<long>(name))] });

        var dropped = Restore(Save(WithCells("a", "b")), WithCells("a"), new RestoreSettings { AllowNonRestoredState = true });
        var refusal = Assert.Throws<FailureException>(() => Restore(dropped.Checkpoint, WithCells("a", "b")));

        Assert.Equal(["Keep has Keep"], dropped.KeyedState);
        Assert.Contains("has a new state 'b'", refusal.Message);
    }

    [Fact]
    public void Readers_that_come_to_have_a_side_input_each_both_keep_its_contents()
    {
        static void Build(ScriptedPipeline pipeline, bool addsMap)
        {
            var numbers = Source(pipeline);
            var side = numbers.Map(number => number, "Side");
            Join(numbers, side, "First");
            Join(numbers, addsMap ? side.Map(number => number, "Added") : side, "Second");
        }

        var split = Restore(Save(pipeline => Build(pipeline, addsMap: false)), pipeline => Build(pipeline, addsMap: true));
        var joinedAgain = Restore(split.Checkpoint, pipeline => Build(pipeline, addsMap: false));

        Assert.Equal(["Added has Side", "Side has Side"], split.SideInputs);
        Assert.Equal(["Side has Side"], joinedAgain.SideInputs);
    }

    [Fact]
    public void A_finished_Create_runs_again_only_for_a_new_side_input_even_after_a_crash()
    {
        static void Build(ScriptedPipeline pipeline, bool addsReader)
        {
            var numbers = Source(pipeline);
            var table = pipeline.Create(1L);
            Join(numbers, table);
            if (addsReader)
            {
                Join(numbers, table.Map(number => -number, "Negate"), "New reader");
            }
        }

        var changed = Restore(Save(pipeline => Build(pipeline, addsReader: false)), pipeline => Build(pipeline, addsReader: true));
        var resumed = Restore(changed.Checkpoint, pipeline => Build(pipeline, addsReader: true));

        Assert.Equal(["Impulse#2"], resumed.ImpulsesToFire);
        var muted = Assert.Single(resumed.Checkpoint.Provenance.MutedEdges);
        Assert.Equal("Create", resumed.Checkpoint.Views[muted.Channel].Name);
        AssertLogged("'Negate' of 'New reader' .* run again");
    }

    [Fact]
    public void A_stateless_branch_on_a_finished_Create_is_said_to_get_nothing()
    {
        var saved = Save(pipeline => Join(Source(pipeline), pipeline.Create(1L)));

        var restored = Restore(saved, pipeline =>
        {
            var table = pipeline.Create(1L);
            Join(Source(pipeline), table);
            table.Map(number => number, "Print");
        });

        Assert.Empty(restored.ImpulsesToFire);
        AssertLogged("get no elements.*: 'Print'\\.");
    }

    [Theory]
    [InlineData("Write", "Added Write")]
    [InlineData("Removed Write", "Write")]
    [InlineData("Write", "Added Join")]
    [InlineData("Removed Join", "Join")]
    public void Elements_that_wait_after_a_Reshuffle_go_once_to_its_new_reader(string before, string after)
    {
        static Action<ScriptedPipeline> Chain(string names) => pipeline =>
        {
            var table = pipeline.Create(1L);
            Join(Source(pipeline, "Other source"), table, "Other");
            var numbers = Source(pipeline).Reshuffle();
            foreach (var name in names.Split(' '))
            {
                numbers = name == "Join" ? Join(numbers, table) : numbers.Map(number => number, name);
            }
        };

        var saved = Save(Chain(before));
        var reader = saved.Stages.Index().Single(stage => stage.Item.Lineage.Reshuffles.Count > 0).Index;
        saved.State.Stages[reader].PushedBack.Add(new PushedBack { Blocks = new() { File = "waiting" }, KeyGroup = -1 });

        var restored = Restore(saved, Chain(after)).Checkpoint;

        var holder = Assert.Single(restored.State.Stages.Index(), stage => stage.Item.PushedBack.Count > 0);
        Assert.Equal([after.Split(' ')[0]], restored.Stages[holder.Index].Lineage.Consumers);
    }

    [Theory]
    [InlineData(0, 1)]
    [InlineData(1, 0)]
    [InlineData(0, 3)]
    [InlineData(3, 0)]
    [InlineData(0, 9)]
    [InlineData(9, 0)]
    public void Elements_stay_with_their_unnamed_Reshuffle_when_steps_come_and_go(int stepsBefore, int stepsAfter)
    {
        string[] readers = ["Parse", "Enrich", "Write"];
        Action<ScriptedPipeline> Chain(int steps) => pipeline =>
        {
            var numbers = Source(pipeline);
            foreach (var reader in readers)
            {
                for (var step = 0; step < steps; step++)
                {
                    numbers = numbers.Map(number => number, $"Step {step} before {reader}");
                }

                numbers = numbers.Reshuffle().Map(number => number, reader);
            }
        };

        var saved = Save(Chain(stepsBefore));
        foreach (var (id, stage) in saved.Stages.Index().Where(stage => stage.Item.Lineage.Reshuffles.Count > 0))
        {
            saved.State.Stages[id].PushedBack.Add(new PushedBack { Blocks = new() { File = stage.Lineage.Consumers[0] }, KeyGroup = -1 });
        }

        var restored = Restore(saved, Chain(stepsAfter)).Checkpoint;

        var places = restored.Stages.Zip(restored.State.Stages).SelectMany(
            stage => stage.Second.PushedBack.Select(part => (stage.First.Lineage.Consumers[0], part.Blocks.File)));
        Assert.Equal(readers.Select(reader => (reader, reader)), places);
    }

    [Fact]
    public void Changed_source_settings_are_reported_until_the_source_starts_afresh()
    {
        static Action<ScriptedPipeline> Reading(string topic) => pipeline =>
            pipeline.Create(topic).ParDo("Read", new DoFn<string, long>((_, _) => { }) { Restriction = _ => new(0, 1), Unbounded = true });
        int Warnings() => _log.Count(line => line.StartsWith("The settings of the source 'Read' differ", StringComparison.Ordinal));
        var saved = Save(Reading("orders"));

        Restore(saved, Reading("orders"));
        Assert.Equal(0, Warnings());

        var changed = Restore(saved, Reading("payments"));
        Restore(changed.Checkpoint, Reading("payments"));
        Assert.Equal(2, Warnings());

        var afresh = Restore(changed.Checkpoint, Reading("payments"), Mapping("""{"Read": ""}"""));
        Assert.Equal(2, Warnings());
        Assert.Equal(["Impulse"], afresh.ImpulsesToFire);
    }

    [Theory]
    [InlineData("HDFS://Host:8020/a//b/./c/../", "hdfs://host:8020/a/b")]
    [InlineData("s3a://key:secret@bucket/Job", "s3a://key@bucket/Job")]
    [InlineData("hdfs:/a", "hdfs:///a")]
    [InlineData("file:///no-such-folder/x/../y/", "/no-such-folder/y")]
    public void A_folder_has_one_normal_address(string address, string normal) => Assert.Equal(normal, FolderAddress.Normalize(address));

    private static RestoreSettings Mapping(string json) => new() { NameMapping = NameMapping.Parse(json) };

    private static PCollection<long> Source(ScriptedPipeline pipeline, string name = "Source") =>
        pipeline.Impulse().ParDo(name, new DoFn<byte[], long>((_, _) => { }) { Restriction = _ => new(0, 1), Unbounded = true });

    private static PCollection<(long, long)> Pairs(ScriptedPipeline pipeline) =>
        Source(pipeline).Map(number => (number, number), "Pair").WindowInto(WindowingSpec.Fixed(10));

    private static PCollection<long> Join(PCollection<long> main, PCollection<long> side, string name = "Join") =>
        main.ParDo<long>(name, (_, _) => { }, side.AsIterable());

    private static PlanGraph GraphOf(Action<ScriptedPipeline> build)
    {
        var pipeline = new ScriptedPipeline();
        build(pipeline);
        return new PlanGraph(Planner.Plan(pipeline.ToProto()));
    }

    private static Manifest ManifestOf(CheckpointCompatibility compatibility, RoundState state) => new()
    {
        State = state,
        Stages = { compatibility.Stages },
        Views = { compatibility.Views },
        Provenance = compatibility.ProvenanceOf("job", state),
    };

    /// <summary>The checkpoint of a stream whose bounded stages have finished.</summary>
    private static Manifest Save(Action<ScriptedPipeline> build)
    {
        var graph = GraphOf(build);
        var compatibility = new CheckpointCompatibility(graph);
        var state = RoundSchedule.InitialState(graph, keyGroups: 8);
        long WatermarkOf(int channel) =>
            graph.Writers[channel].Select(writer => state.Stages[writer.Id].OutputWatermark).Append(EventTime.Max).Min();
        foreach (var stage in graph.Plan.Stages)
        {
            var saved = state.Stages[stage.Id];
            saved.InputWatermark = WatermarkOf(stage.InputChannel);
            saved.OutputWatermark = stage.Splittable is { Unbounded: true } ? StreamWatermark : saved.InputWatermark;
            if (stage.Kind is Kind.Groups or Kind.Stateful)
            {
                saved.KeyGroups.Add(new KeyGroup { Runs = { new FileRange { File = stage.Key } } });
            }
        }

        foreach (var (channel, view) in state.Views)
        {
            view.Watermark = WatermarkOf(channel);
            view.Runs.Add(new FileRange { File = compatibility.Views[channel].Name });
        }

        return ManifestOf(compatibility, state);
    }

    private Restored Restore(Manifest saved, Action<ScriptedPipeline> build, RestoreSettings? settings = null)
    {
        var log = new JobLogger(LogSources.Coordinator, line => _log.Add(line.Text), TimeProvider.System);
        var compatibility = new CheckpointCompatibility(GraphOf(build), settings, log);
        return new Restored(ManifestOf(compatibility, compatibility.Restore(saved, "folder")));
    }

    private void AssertLogged(string pattern) => Assert.Matches(pattern, string.Join('\n', _log));

    /// <param name="Checkpoint">The one that the changed job would write before its first round.</param>
    private sealed record Restored(Manifest Checkpoint)
    {
        public IEnumerable<string> KeyedState => Stages
            .Where(stage => stage.State.KeyGroups.Count > 0)
            .Select(stage => $"{stage.Identity.Key} has {stage.State.KeyGroups[0].Runs[0].File}")
            .Order();

        public IEnumerable<string> SideInputs =>
            Checkpoint.State.Views.Select(view => $"{Checkpoint.Views[view.Key].Name} has {view.Value.Runs.Single().File}").Order();

        public IEnumerable<string> ImpulsesToFire => Stages
            .Where(stage => CheckpointIdentities.KindOf(stage.Identity) == Kind.Impulse && stage.State.InputWatermark < EventTime.Max)
            .Select(stage => stage.Identity.Key);

        private IEnumerable<(Identity Identity, StageState State)> Stages => Checkpoint.Stages.Zip(Checkpoint.State.Stages);
    }
}
