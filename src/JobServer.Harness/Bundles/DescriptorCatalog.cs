using Google.Protobuf;
using JobServer.Protocol;
using JobServer.Protocol.Fn;
using JobServer.Protocol.Pipelines;

namespace JobServer.Harness.Bundles;

/// <summary>
/// Makes one job's bundle descriptors available to its harnesses, which fetch them by id. The planner cannot know where the Fn API will
/// listen, so each descriptor gets its URLs here, when it is first used. Any thread may call it.
/// </summary>
internal sealed class DescriptorCatalog(HarnessContext job) : IDisposable
{
    private const string SourceUrn = "beam:runner:source:v1";
    private const string SinkUrn = "beam:runner:sink:v1";

    private readonly Lock _lock = new();
    private readonly Dictionary<(string PlannedId, string Address), PublishedDescriptor> _published = [];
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
            if (!_published.TryGetValue(key, out var published))
            {
                var completed = Complete(descriptor, new ApiServiceDescriptor { Url = address });
                job.Registry.AddDescriptor(job, completed);
                published = new PublishedDescriptor(descriptor, completed.Id);
                _published[key] = published;
            }

            return published;
        }
    }

    public void Dispose()
    {
        lock (_lock)
        {
            _disposed = true;
            foreach (var published in _published.Values)
            {
                job.Registry.RemoveDescriptor(published.Id);
            }
        }
    }

    private static ProcessBundleDescriptor Complete(BundleDescriptor descriptor, ApiServiceDescriptor endpoint)
    {
        var completed = descriptor.ProcessBundle.Clone();

        // TypeScript sends no worker id when it fetches a descriptor, so the descriptor's own id has to be a secret.
        completed.Id = $"{completed.Id}-{RandomIds.NewSecret()}";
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
}
