using JobServer.Model.Coders;
using Merging = JobServer.Protocol.Grouping.Types.Merging;

namespace JobServer.Planning.Tests.Support;

/// <summary>Asserts what the coordinator and the workers may assume of any plan.</summary>
public static class PlanChecker
{
    private const int NoInputChannel = -1;
    private const byte NoFiringPane = 0x0F;

    public static void Check(Plan plan)
    {
        CheckIds(plan);
        CheckChannels(plan);
        foreach (var stage in plan.Stages)
        {
            CheckKind(stage);
            CheckInput(plan, stage);
            CheckMainDescriptor(plan, stage);
            CheckAuxiliaryDescriptors(plan, stage);
        }

        CheckTestStreams(plan);
    }

    private static void CheckIds(Plan plan)
    {
        Assert.Equal(Enumerable.Range(0, plan.Stages.Count), plan.Stages.Select(stage => stage.Id));
        Assert.Equal(Enumerable.Range(0, plan.Channels.Count), plan.Channels.Select(channel => channel.Id));
        Assert.Equal(plan.Stages.Count, plan.Stages.DistinctBy(stage => stage.Key).Count());

        var descriptors = plan.Stages.SelectMany(stage => stage.AllDescriptors()).ToList();
        var usedEnvironments = descriptors.Select(descriptor => descriptor.EnvironmentId).Distinct();
        Assert.Equal(descriptors.Count, descriptors.DistinctBy(descriptor => descriptor.ProcessBundle.Id).Count());
        Assert.Equal(plan.Environments.Keys.Order(), usedEnvironments.Order());
    }

    /// <summary>Every channel is read, and all of its writers come before its first reader.</summary>
    private static void CheckChannels(Plan plan)
    {
        var readChannels = new HashSet<int>();
        foreach (var stage in plan.Stages)
        {
            if (stage.InputChannel != NoInputChannel)
            {
                Assert.True(readChannels.Add(stage.InputChannel), "Two stages share an input channel.");
            }

            readChannels.UnionWith(stage.SideInputs.Select(use => use.Channel));
            foreach (var output in stage.Outputs)
            {
                Assert.NotEmpty(output.Channels);
                foreach (var channel in output.Channels)
                {
                    var shape = plan.Channels[channel].Shape;
                    var fits = output.Shape.Equals(shape) || output.Shape.Equals(ExpectedShapes.Unpaged(shape));
                    Assert.False(readChannels.Contains(channel), "A channel is written after it is read.");
                    Assert.True(fits, "A channel has writers of different shapes.");
                }
            }
        }

        Assert.Equal(plan.Channels.Count, readChannels.Count);
    }

    private static void CheckKind(Stage stage)
    {
        Assert.Equal(stage.Kind == StageKind.Groups, stage.Grouping is not null);
        Assert.Equal(stage.Kind == StageKind.Stateful, stage.Stateful is not null);
        Assert.Equal(stage.Kind == StageKind.Splittable, stage.Splittable is not null);
    }

    private static void CheckInput(Plan plan, Stage stage)
    {
        ShapeKind[] windowKinds = [ShapeKind.GlobalWindow, ShapeKind.IntervalWindow, ShapeKind.CustomWindow];
        Assert.Contains(new ElementCoder(stage.InputShape).Window.Wire.Kind, windowKinds);
        Assert.NotNull(stage.Windowing.Trigger);
        if (stage.Kind is StageKind.Impulse or StageKind.TestStream)
        {
            Assert.Equal(NoInputChannel, stage.InputChannel);
            Assert.Equal(ShapeKind.GlobalWindow, stage.InputShape.Window.Kind);
            return;
        }

        var channel = plan.Channels[stage.InputChannel];
        Assert.Contains(channel.Kind, ChannelKindsReadBy(stage.Kind));
        if (channel.Kind == ChannelKind.Keyed)
        {
            Assert.Equal(ShapeKind.Kv, channel.Shape.Value.Kind);
        }

        var isPaged = ExpectedShapes.IsPaged(stage.InputShape);
        var pairs = CombiningChecker.CheckAndGetGroupedPairs(plan, stage);
        Assert.Equal(stage.Kind == StageKind.Groups ? Grouped(pairs, isPaged) : channel.Shape, stage.InputShape);
        if (isPaged && stage.BundleDescriptor is { } descriptor)
        {
            var environment = descriptor.ProcessBundle.Environments[descriptor.EnvironmentId];
            Assert.Contains("beam:coder:state_backed_iterable:v1", environment.Capabilities);
        }
    }

    private static ChannelKind[] ChannelKindsReadBy(StageKind kind) => kind switch
    {
        StageKind.Groups or StageKind.Stateful => [ChannelKind.Keyed],
        StageKind.Splittable => [ChannelKind.Spread],
        _ => [ChannelKind.Plain, ChannelKind.Spread, ChannelKind.Keyed],
    };

    private static ElementShape Grouped(ElementShape pairs, bool isPaged)
    {
        var key = pairs.Value.Parts[0];
        var values = ExpectedShapes.Of(isPaged ? ShapeKind.StateBackedIterable : ShapeKind.Iterable, pairs.Value.Parts[1]);
        return new ElementShape { Window = pairs.Window, Value = ExpectedShapes.Of(ShapeKind.Kv, key, values) };
    }

    private static void CheckMainDescriptor(Plan plan, Stage stage)
    {
        if (stage.BundleDescriptor is not null)
        {
            DescriptorChecker.CheckMain(plan, stage);
            return;
        }

        Assert.Empty(stage.SideInputs);
        if (stage.Outputs.Count > 0)
        {
            Assert.True(stage.Outputs.Single().Shape.Equals(stage.InputShape), "Only a harness can change an encoding.");
        }
    }

    private static void CheckAuxiliaryDescriptors(Plan plan, Stage stage)
    {
        var window = stage.InputShape.Window;
        if (stage.Grouping?.Merging == Merging.Sessions)
        {
            Assert.Equal(ShapeKind.IntervalWindow, window.Kind);
        }

        Assert.Equal(stage.Grouping?.Merging == Merging.Custom, stage.Grouping?.MergeWindows is not null);
        if (stage.Grouping?.MergeWindows is { } mergeWindows)
        {
            var windows = ExpectedShapes.Of(ShapeKind.Iterable, window);
            var merges = ExpectedShapes.Of(ShapeKind.Iterable, ExpectedShapes.Of(ShapeKind.Kv, window, windows));
            var result = ExpectedShapes.Of(ShapeKind.Kv, windows, merges);
            DescriptorChecker.CheckAuxiliary(plan, mergeWindows, ExpectedShapes.WithNonce(windows), ExpectedShapes.WithNonce(result));
        }

        Assert.Equal(stage.Splittable is { Unbounded: true }, stage.Splittable?.Truncate is not null);
        if (stage.Splittable?.Truncate is { } truncate)
        {
            DescriptorChecker.CheckAuxiliary(plan, truncate, stage.InputShape, stage.InputShape);
        }

        foreach (var use in stage.SideInputs.Where(use => use.MapWindows is not null))
        {
            var sideWindow = plan.Channels[use.Channel].Shape.Window;
            DescriptorChecker.CheckAuxiliary(plan, use.MapWindows, ExpectedShapes.WithNonce(window), ExpectedShapes.WithNonce(sideWindow));
        }
    }

    private static void CheckTestStreams(Plan plan)
    {
        var stageIds = plan.Stages.Where(stage => stage.Kind == StageKind.TestStream).Select(stage => stage.Id);
        Assert.Equal(stageIds, plan.TestStreams.SelectMany(testStream => testStream.Stages).Order());

        foreach (var testStream in plan.TestStreams)
        {
            Assert.True(plan.Unbounded);
            foreach (var added in testStream.Events.Select(planned => planned.Elements).Where(added => added is not null))
            {
                Assert.Contains(added.Stage, testStream.Stages);
                var coder = new ElementCoder(plan.Stages[added.Stage].InputShape);
                foreach (var element in coder.In(added.Encoded.Span))
                {
                    Assert.Equal(NoFiringPane, element.Bytes[element.PaneOffset]);
                }
            }
        }
    }
}
