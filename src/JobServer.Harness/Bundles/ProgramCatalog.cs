using System.Text;
using Google.Protobuf;
using JobServer.Harness.Services;
using JobServer.Harness.Transport;
using JobServer.Protocol;
using JobServer.Protocol.Fn;
using JobServer.Protocol.Pipelines;

namespace JobServer.Harness.Bundles;

/// <summary>Gives each of a job's programs its URLs and a secret id, once, and publishes its descriptor.</summary>
internal sealed class ProgramCatalog(HarnessContext job) : IDisposable
{
    private readonly Lock _lock = new();
    private readonly Dictionary<(string Id, string Address), BoundProgram> _bound = [];
    private bool _disposed;

    public BoundProgram Bind(BundleDescriptor program, string address)
    {
        lock (_lock)
        {
            if (_disposed)
            {
                throw SdkHarness.JobEnded();
            }

            if (!_bound.TryGetValue((program.ProcessBundle.Id, address), out var bound))
            {
                var descriptor = Complete(program, new ApiServiceDescriptor { Url = address });
                job.Registry.Descriptors[descriptor.Id] = (job, Wire.Frame(descriptor));
                _bound[(program.ProcessBundle.Id, address)] = bound = new BoundProgram(program, descriptor.Id);
            }

            return bound;
        }
    }

    public void Dispose()
    {
        lock (_lock)
        {
            _disposed = true;
            foreach (var bound in _bound.Values)
            {
                job.Registry.Descriptors.TryRemove(bound.DescriptorId, out _);
            }
        }
    }

    private static ProcessBundleDescriptor Complete(BundleDescriptor program, ApiServiceDescriptor endpoint)
    {
        var descriptor = program.ProcessBundle.Clone();
        descriptor.Id = $"{descriptor.Id}-{Registry.NewSecret()}";
        descriptor.StateApiServiceDescriptor = endpoint;
        descriptor.TimerApiServiceDescriptor = program.TimerFamilies.Count > 0 ? endpoint : null;
        foreach (var transform in descriptor.Transforms.Values)
        {
            if (transform.Spec is { Urn: "beam:runner:source:v1" or "beam:runner:sink:v1" } spec)
            {
                var port = RemoteGrpcPort.Parser.ParseFrom(spec.Payload);
                port.ApiServiceDescriptor = endpoint;
                spec.Payload = port.ToByteString();
            }
        }

        return descriptor;
    }
}

/// <summary>A program with its published descriptor, and its names as they are on the wire.</summary>
internal sealed class BoundProgram(BundleDescriptor program, string descriptorId)
{
    public string DescriptorId { get; } = descriptorId;

    public string SourceId { get; } = program.SourceId;

    public byte[] Source { get; } = Encoding.UTF8.GetBytes(program.SourceId);

    public byte[][] Sinks { get; } = [.. program.SinkIds.Select(Encoding.UTF8.GetBytes)];

    public (byte[] Transform, byte[] Family)[] Timers { get; } =
        [.. program.TimerFamilies.Select(family => (Encoding.UTF8.GetBytes(family.TransformId), Encoding.UTF8.GetBytes(family.FamilyId)))];

    /// <returns>The sink's index, or -1.</returns>
    public int FindSink(ReadOnlySpan<byte> transform)
    {
        var index = Sinks.Length - 1;
        while (index >= 0 && !transform.SequenceEqual(Sinks[index]))
        {
            index--;
        }

        return index;
    }

    /// <returns>The timer family's index, or -1.</returns>
    public int FindTimers(ReadOnlySpan<byte> transform, ReadOnlySpan<byte> family)
    {
        var index = Timers.Length - 1;
        while (index >= 0 && !(family.SequenceEqual(Timers[index].Family) && transform.SequenceEqual(Timers[index].Transform)))
        {
            index--;
        }

        return index;
    }

    public bool IsLastFamilyOfItsTransform(int family) =>
        Array.FindLastIndex(Timers, other => other.Transform.AsSpan().SequenceEqual(Timers[family].Transform)) == family;
}
