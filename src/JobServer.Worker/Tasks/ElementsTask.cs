using JobServer.Protocol;
using JobServer.Worker.Bundles;
using JobServer.Worker.SideInputs;

namespace JobServer.Worker.Tasks;

/// <summary>Runs a stage that needs no grouping, state or restrictions: its elements go to the harness as they come.</summary>
internal sealed class ElementsTask(TaskSpec spec, TaskInput input, PushbackFilter filter, ElementBundler bundler)
{
    public void Run()
    {
        WriteElementsOfSpec();
        while (input.MoveNext())
        {
            bundler.Write(filter.FilterNew(input.Elements));
        }

        bundler.EndBundle();
    }

    /// <summary>
    /// Writes the elements that do not come from the input channel: those that earlier rounds pushed back, an impulse or a
    /// TestStream's, and those that another task handed off.
    /// </summary>
    public void WriteElementsOfSpec()
    {
        filter.RetryPushedBack(PushbackFilter.NoKeyGroup, bundler.Write);
        bundler.Write(filter.Filter(spec.InlineElements.Span));
        foreach (var residual in spec.Residuals)
        {
            // These passed the filter in the task that gave them up.
            bundler.Write(residual.Element.Span);
        }
    }
}
