using JobServer.Model.Metrics;
using JobServer.Protocol;
using JobServer.Shuffle;
using JobServer.Worker.Bundles;

namespace JobServer.Worker.Sources;

/// <summary>
/// What consecutive bundles have read of one restriction, until an attempt makes it its own. It counts only if that attempt
/// does. Disposing it gives up the finalizations that are still in it. One thread uses it at a time.
/// </summary>
internal sealed class ReadResults(ScratchSpace scratch) : IDisposable
{
    public OutputSpool Output { get; private set; } = new(scratch);

    public MetricSet Metrics { get; } = new();

    public List<BundleFinalizer> Finalizers { get; } = [];

    /// <summary>What is left of the restriction after the last of the bundles.</summary>
    public List<Residual> Residuals { get; private set; } = [];

    /// <summary>How many elements the splittable DoFn produced.</summary>
    public long Elements { get; set; }

    public int Bundles { get; set; }

    /// <summary>Takes over the results of the bundles that followed these, and disposes them.</summary>
    public void Append(ReadResults next)
    {
        if (Output.IsEmpty)
        {
            var empty = Output;
            Output = next.Output;
            next.Output = empty;
        }
        else
        {
            next.Output.CopyTo(Output.Add);
        }

        Metrics.Add(next.Metrics.ToInfos());
        Finalizers.AddRange(next.Finalizers);
        Residuals = next.Residuals;
        Elements += next.Elements;
        Bundles += next.Bundles;
        next.Finalizers.Clear();
        next.Dispose();
    }

    public void Dispose()
    {
        foreach (var finalizer in Finalizers)
        {
            finalizer.Abandon();
        }

        Finalizers.Clear();
        Output.Dispose();
    }
}
