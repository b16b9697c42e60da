using System.Collections.Concurrent;
using Google.Protobuf;
using JobServer.Harness.Services;
using JobServer.Protocol.Fn;
using JobServer.Protocol.Monitoring;

namespace JobServer.Harness.Bundles;

/// <summary>
/// Turns one harness's short metric ids back into whole monitoring infos, and remembers what each id stands for. The bundles of that
/// harness call it, from any thread.
/// </summary>
internal sealed class ShortIdResolver(ControlChannel control)
{
    private readonly ConcurrentDictionary<string, MonitoringInfo> _known = new();

    /// <param name="infos">The whole monitoring infos in a response. If there are any, they are used as they are.</param>
    /// <param name="payloads">The values in that response, by short id.</param>
    public async Task<IReadOnlyList<MonitoringInfo>> ResolveAsync(
        IReadOnlyList<MonitoringInfo> infos, IDictionary<string, ByteString> payloads, CancellationToken cancel)
    {
        // Python and TypeScript send both forms, and TypeScript cannot be asked what an id stands for.
        if (infos.Count > 0)
        {
            return infos;
        }

        var unknown = payloads.Keys.Where(id => !_known.ContainsKey(id)).ToList();
        if (unknown.Count > 0)
        {
            await LookUpAsync(unknown, cancel);
        }

        return ResolveKnown(infos, payloads);
    }

    /// <summary>Does the same as <see cref="ResolveAsync"/>, but leaves out the ids that it would have to ask for.</summary>
    public IReadOnlyList<MonitoringInfo> ResolveKnown(IReadOnlyList<MonitoringInfo> infos, IDictionary<string, ByteString> payloads)
    {
        if (infos.Count > 0)
        {
            return infos;
        }

        var resolved = new List<MonitoringInfo>(payloads.Count);
        foreach (var (id, payload) in payloads)
        {
            if (_known.TryGetValue(id, out var known))
            {
                var info = known.Clone();
                info.Payload = payload;
                resolved.Add(info);
            }
        }

        return resolved;
    }

    private async Task LookUpAsync(List<string> ids, CancellationToken cancel)
    {
        var request = new InstructionRequest { MonitoringInfos = new MonitoringInfosMetadataRequest { MonitoringInfoId = { ids } } };
        var response = await control.CallAsync(request, cancel);
        if (response.MonitoringInfos is null)
        {
            return;
        }

        foreach (var (id, info) in response.MonitoringInfos.MonitoringInfo)
        {
            _known[id] = info;
        }
    }
}
