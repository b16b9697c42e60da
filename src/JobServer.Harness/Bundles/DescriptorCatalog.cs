using Google.Protobuf;
using JobServer.Protocol;
using JobServer.Protocol.Fn;
using JobServer.Protocol.Pipelines;

namespace JobServer.Harness.Bundles;

/// <summary>
/// Makes one job's bundle descriptors available to its harnesses, which fetch them by id. The planner cannot know where the Fn API will
/// listen, so each descriptor gets its URLs here, when it is first used. Any thread may call it.
/// </summary>
/// <remarks>
/// A harness fetches a descriptor as a bundle starts, so one that has started none for a long time is forgotten. It gets the same id if
/// it is used again, and what harnesses have built from it stays valid.
/// </remarks>
internal sealed class DescriptorCatalog(HarnessContext job) : IDisposable
{
    private const string SourceUrn = "beam:runner:source:v1";
    private const string SinkUrn = "beam:runner:sink:v1";

    private static readonly TimeSpan MaxUnusedTime = TimeSpan.FromHours(1);

    private readonly Lock _lock = new();
    private readonly Dictionary<(string PlannedId, string Address), Entry> _entries = [];
    private readonly Dictionary<string, string> _secretsByAddress = [];
    private long _lastSweptAt = job.Time.GetTimestamp();
    private bool _disposed;

    /// <param name="address">Where the harness that will run it finds the Fn API.</param>
    public PublishedDescriptor Publish(BundleDescriptor descriptor, string address)
    {
        lock (_lock)
        {
            if (_disposed)
            {
                throw SdkHarness.JobEnded();
            }

            var key = (descriptor.ProcessBundle.Id, address);
            var published = _entries.TryGetValue(key, out var entry) ? entry.Descriptor : Register(descriptor, address);
            var now = job.Time.GetTimestamp();
            _entries[key] = new Entry(published, now);
            ForgetUnusedIfDue(now);
            return published;
        }
    }

    public void Dispose()
    {
        lock (_lock)
        {
            _disposed = true;
            foreach (var entry in _entries.Values)
            {
                job.Registry.RemoveDescriptor(entry.Descriptor.Id);
            }
        }
    }

    private static ProcessBundleDescriptor Complete(BundleDescriptor descriptor, ApiServiceDescriptor endpoint, string secret)
    {
        var completed = descriptor.ProcessBundle.Clone();

        // TypeScript sends no worker id when it fetches a descriptor, so the descriptor's own id has to be a secret.
        completed.Id = $"{completed.Id}-{secret}";
        completed.StateApiServiceDescriptor = endpoint;
        completed.TimerApiServiceDescriptor = descriptor.TimerFamilies.Count > 0 ? endpoint : null;
        foreach (var transform in completed.Transforms.Values)
        {
            if (transform.Spec is { Urn: SourceUrn or SinkUrn } spec)
            {
                var port = RemoteGrpcPort.Parser.ParseFrom(spec.Payload);
                port.ApiServiceDescriptor = endpoint;
                spec.Payload = port.ToByteString();
            }
        }

        return completed;
    }

    private PublishedDescriptor Register(BundleDescriptor descriptor, string address)
    {
        if (!_secretsByAddress.TryGetValue(address, out var secret))
        {
            secret = RandomIds.NewSecret();
            _secretsByAddress[address] = secret;
        }

        var completed = Complete(descriptor, new ApiServiceDescriptor { Url = address }, secret);
        job.Registry.AddDescriptor(job, completed);
        return new PublishedDescriptor(descriptor, completed.Id);
    }

    private void ForgetUnusedIfDue(long now)
    {
        if (job.Time.GetElapsedTime(_lastSweptAt, now) < MaxUnusedTime)
        {
            return;
        }

        _lastSweptAt = now;
        foreach (var (key, entry) in _entries)
        {
            if (job.Time.GetElapsedTime(entry.LastUsedAt, now) >= MaxUnusedTime)
            {
                _entries.Remove(key);
                job.Registry.RemoveDescriptor(entry.Descriptor.Id);
            }
        }
    }

    private readonly record struct Entry(PublishedDescriptor Descriptor, long LastUsedAt);
}
