using JobServer.Model.Coders;
using Shape = JobServer.Protocol.CoderShape.Types.Kind;

namespace JobServer.Planning.Tests.Support;

/// <summary>Asserts what the coordinator and workers may assume of any plan.</summary>
public static class PlanChecker
{
    public static void Check(Plan plan)
    {
        Assert.Equal(Enumerable.Range(0, plan.Stages.Count), plan.Stages.Select(stage => stage.Id));
        Assert.Equal(Enumerable.Range(0, plan.Channels.Count), plan.Channels.Select(channel => channel.Id));
        Assert.Equal(plan.Stages.Count, plan.Stages.DistinctBy(stage => stage.Key).Count());
        var programs = plan.Stages.SelectMany(stage => stage.Programs()).ToList();
        Assert.Equal(programs.Count, programs.DistinctBy(program => program.ProcessBundle.Id).Count());
        Assert.Equal(plan.Environments.Keys.Order(), programs.Select(program => program.EnvironmentId).Distinct().Order());

        var read = new HashSet<int>();
        foreach (var stage in plan.Stages)
        {
            CheckInput(plan, stage);
            Assert.True(stage.InputChannel < 0 || read.Add(stage.InputChannel), "Two stages share an inbox.");
            read.UnionWith(stage.SideInputs.Select(use => use.Channel));
            foreach (var output in stage.Outputs)
            {
                Assert.NotEmpty(output.Channels);
                foreach (var channel in output.Channels)
                {
                    Assert.False(read.Contains(channel), "A channel is written after it is read.");
                    Assert.True(Fits(output.Shape, plan.Channels[channel].Shape), "A channel has writers of different shapes.");
                }
            }

            if (stage.BundleDescriptor is null)
            {
                Assert.True(stage.Outputs.Count == 0 || stage.Outputs.Single().Shape.Equals(stage.InputShape), "Only a program can change an encoding.");
                Assert.Empty(stage.SideInputs);
            }
            else
            {
                ProgramChecker.Check(plan, stage);
            }

            CheckHelpers(plan, stage);
        }

        Assert.Equal(plan.Channels.Count, read.Count);
        CheckScripts(plan);
    }

    public static CoderShape Of(Shape kind, params CoderShape[] parts) => new() { Kind = kind, Parts = { parts } };

    /// <summary>The shape with a group's tokens taken out, which is how a harness writes the group.</summary>
    public static ElementShape Whole(ElementShape shape)
    {
        var whole = shape.Clone();
        if (whole.Value.Kind == Shape.Kv && whole.Value.Parts[1].Kind == Shape.StateBackedIterable)
        {
            whole.Value.Parts[1].Kind = Shape.Iterable;
        }

        return whole;
    }

    private static bool Fits(ElementShape written, ElementShape channel) => written.Equals(channel) || written.Equals(Whole(channel));

    private static void CheckInput(Plan plan, Stage stage)
    {
        Assert.NotNull(stage.Windowing.Trigger);
        Assert.Contains(new ElementCoder(stage.InputShape).Window.Wire.Kind, new[] { Shape.GlobalWindow, Shape.IntervalWindow, Shape.CustomWindow });
        Assert.Equal(
            (stage.Kind == StageKind.Groups, stage.Kind == StageKind.Stateful, stage.Kind == StageKind.Splittable),
            (stage.Grouping is not null, stage.Stateful is not null, stage.Splittable is not null));
        if (stage.Kind is StageKind.Impulse or StageKind.TestStream)
        {
            Assert.Equal((-1, Shape.GlobalWindow), (stage.InputChannel, stage.InputShape.Window.Kind));
            return;
        }

        var channel = plan.Channels[stage.InputChannel];
        Assert.Contains(channel.Kind, stage.Kind switch
        {
            StageKind.Groups or StageKind.Stateful => [ChannelKind.Keyed],
            StageKind.Splittable => [ChannelKind.Spread],
            _ => new[] { ChannelKind.Plain, ChannelKind.Spread, ChannelKind.Keyed },
        });
        Assert.True(channel.Kind != ChannelKind.Keyed || channel.Shape.Value.Kind == Shape.Kv);
        var expected = channel.Shape;
        if (stage.Kind == StageKind.Groups)
        {
            var pages = stage.InputShape.Value.Parts[1].Kind == Shape.StateBackedIterable;
            var values = Of(pages ? Shape.StateBackedIterable : Shape.Iterable, expected.Value.Parts[1]);
            expected = new ElementShape { Window = expected.Window, Value = Of(Shape.Kv, expected.Value.Parts[0], values) };
        }

        Assert.Equal(expected, stage.InputShape);
        if (stage.BundleDescriptor is { } program && !stage.InputShape.Equals(Whole(stage.InputShape)))
        {
            Assert.Contains("beam:coder:state_backed_iterable:v1", program.ProcessBundle.Environments[program.EnvironmentId].Capabilities);
        }
    }

    private static void CheckHelpers(Plan plan, Stage stage)
    {
        var window = stage.InputShape.Window;
        Assert.Equal(stage.Grouping?.Merging == Grouping.Types.Merging.Custom, stage.Grouping?.MergeWindows is not null);
        Assert.True(stage.Grouping?.Merging != Grouping.Types.Merging.Sessions || window.Kind == Shape.IntervalWindow);
        if (stage.Grouping?.MergeWindows is { } merge)
        {
            var windows = Of(Shape.Iterable, window);
            ProgramChecker.CheckHelper(plan, merge, WithNonce(windows), WithNonce(Of(Shape.Kv, windows, Of(Shape.Iterable, Of(Shape.Kv, window, windows)))));
        }

        Assert.Equal(stage.Splittable is { Unbounded: true }, stage.Splittable?.Truncate is not null);
        if (stage.Splittable?.Truncate is { } truncate)
        {
            ProgramChecker.CheckHelper(plan, truncate, stage.InputShape, stage.InputShape);
        }

        foreach (var use in stage.SideInputs.Where(use => use.MapWindows is not null))
        {
            ProgramChecker.CheckHelper(plan, use.MapWindows, WithNonce(window), WithNonce(plan.Channels[use.Channel].Shape.Window));
        }

        static ElementShape WithNonce(CoderShape value) => new() { Window = Of(Shape.GlobalWindow), Value = Of(Shape.Kv, Of(Shape.LengthPrefixed), value) };
    }

    private static void CheckScripts(Plan plan)
    {
        Assert.Equal(plan.Stages.Where(stage => stage.Kind == StageKind.TestStream).Select(stage => stage.Id), plan.TestStreams.SelectMany(script => script.Stages).Order());
        Assert.True(plan.Unbounded || plan.TestStreams.Count == 0);
        foreach (var script in plan.TestStreams)
        {
            foreach (var added in script.Events.Select(step => step.Elements).Where(added => added is not null))
            {
                Assert.Contains(added.Stage, script.Stages);
                foreach (var element in new ElementCoder(plan.Stages[added.Stage].InputShape).In(added.Encoded.Span))
                {
                    Assert.Equal(0x0F, element.Bytes[element.PaneOffset]);
                }
            }
        }
    }
}
