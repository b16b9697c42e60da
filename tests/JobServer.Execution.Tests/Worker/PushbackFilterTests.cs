using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Protocol;
using JobServer.Worker.SideInputs;
using JobServer.Worker.Tasks;

namespace JobServer.Execution.Tests.Worker;

/// <summary>A stage with one side input, whose windows are the same as the main input's.</summary>
public sealed class PushbackFilterTests : IDisposable
{
    private const int SideChannel = 1;

    private static readonly Pair InFirstWindow = new(Key: 1, Value: 1, Timestamp: 3, Start: 0, End: 10);
    private static readonly Pair InSecondWindow = new(Key: 1, Value: 2, Timestamp: 14, Start: 10, End: 20);

    private readonly TaskParts _parts = new();

    [Fact]
    public void An_element_is_pushed_back_until_the_side_inputs_watermark_passes_its_window()
    {
        using var filter = _parts.CreateFilter(Define(new View { Watermark = 10 }));

        Assert.Equal([1], ValuesOf(filter.Filter(Shapes.Encode([InFirstWindow, InSecondWindow]))));
        Assert.Equal(14, filter.Hold);
        _parts.SavePushedBack();
        var pushedBack = Assert.Single(_parts.Report.PushedBack);
        Assert.Equal(1, pushedBack.Elements);
        Assert.Equal(19, pushedBack.Waits[SideChannel]);

        Assert.Empty(Retry(pushedBack, new View { Watermark = 19 }));
        Assert.Equal([2], Retry(pushedBack, new View { Watermark = 20 }));
    }

    [Fact]
    public void An_element_whose_side_window_has_been_freed_is_dropped_as_late()
    {
        using var filter = _parts.CreateFilter(Define(new View { Watermark = 20, FreedUntil = 9 }));

        Assert.Equal([2], ValuesOf(filter.Filter(Shapes.Encode([InFirstWindow, InSecondWindow]))));
        Assert.Equal(1, _parts.Drops.LateElements);
        Assert.Empty(_parts.Report.PushedBack);
    }

    [Fact]
    public void New_input_that_must_be_stable_is_pushed_back_although_its_side_input_is_ready()
    {
        var task = Define(new View { Watermark = EventTime.Max });
        task.Spec.PushBackInput = true;
        using var filter = _parts.CreateFilter(task);

        Assert.Empty(ValuesOf(filter.FilterNew(Shapes.Encode([InFirstWindow, InSecondWindow]))));
        _parts.SavePushedBack();
        var pushedBack = Assert.Single(_parts.Report.PushedBack);
        Assert.Empty(pushedBack.Waits);

        Assert.Equal([1, 2], Retry(pushedBack, new View { Watermark = EventTime.Max }));
    }

    /// <summary>The elements are at 3 and 14. The output's watermark is behind the input's only for a GroupByKey that held it.</summary>
    [Theory]
    [InlineData(Stage.Types.Kind.Elements, 2, 3)]
    [InlineData(Stage.Types.Kind.Elements, 12, 12)]
    [InlineData(Stage.Types.Kind.Stateful, 12, 12)]
    [InlineData(Stage.Types.Kind.Groups, 12, 5)]
    public void Stable_input_that_is_late_holds_the_watermark_only_where_it_was(Stage.Types.Kind kind, long watermark, long hold)
    {
        var task = Define(new View { Watermark = EventTime.Max });
        task.Stage.Kind = kind;
        task.Spec.PushBackInput = true;
        task.Spec.KeyGroups.Add(new KeyGroup { Hold = 5 });
        task.Clocks.PreviousWatermark = watermark;
        using var filter = _parts.CreateFilter(task);

        filter.FilterNew(Shapes.Encode([InFirstWindow, InSecondWindow]));

        Assert.Equal(hold, filter.Hold);
        Assert.Equal(hold, Assert.Single(_parts.Report.PushedBack).MinTimestamp);
    }

    public void Dispose() => _parts.Dispose();

    private static TaskDefinition Define(View view)
    {
        view.Channel = SideChannel;
        var stage = new Stage { InputShape = Shapes.Pairs, SideInputs = { new SideInputUse { Channel = SideChannel } } };
        var main = new Channel { Shape = Shapes.Pairs };
        var side = new Channel { Id = SideChannel, Shape = Shapes.Pairs };
        return TaskParts.Define(stage, new TaskSpec { Views = { view }, Clocks = new Clocks() }, main, side);
    }

    private static List<long> ValuesOf(ReadOnlySpan<byte> elements)
    {
        var values = new List<long>();
        foreach (var element in new ElementCoder(Shapes.Pairs).In(elements))
        {
            values.AddRange(Shapes.Varints(element.Value));
        }

        return values;
    }

    /// <summary>The values that a task of a later round lets through.</summary>
    private List<long> Retry(PushedBack pushedBack, View view)
    {
        var task = Define(view);
        task.Spec.PushedBack.Add(pushedBack);
        using var filter = _parts.CreateFilter(task);
        var values = new List<long>();
        filter.RetryPushedBack(PushbackFilter.NoKeyGroup, elements => values.AddRange(ValuesOf(elements)));
        return values;
    }
}
