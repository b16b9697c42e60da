using System.Collections.Concurrent;
using Google.Protobuf;
using JobServer.Harness.Services;
using JobServer.Protocol.Fn;
using JobServer.Protocol.Monitoring;
using JobServer.Protocol.Pipelines;

namespace JobServer.Harness.Bundles;

/// <summary>Turns one harness's short metric ids back into whole monitoring infos, asking for each id once.</summary>
internal sealed class ShortIds(ControlChannel control)
{
    private readonly ConcurrentDictionary<string, MonitoringInfo> _known = new();

    public async Task<IReadOnlyList<MonitoringInfo>> ResolveAsync(
        IReadOnlyList<MonitoringInfo> whole, IDictionary<string, ByteString> payloads, CancellationToken cancel)
    {
        // Python and TypeScript send both forms, and TypeScript cannot be asked.
        if (whole.Count == 0 && payloads.Keys.Where(id => !_known.ContainsKey(id)).ToList() is { Count: > 0 } unknown)
        {
            var request = new InstructionRequest { MonitoringInfos = new MonitoringInfosMetadataRequest { MonitoringInfoId = { unknown } } };
            var response = await control.CallAsync(request, cancel);
            foreach (var (id, info) in response.MonitoringInfos?.MonitoringInfo ?? [])
            {
                _known[id] = info;
            }
        }

        return ResolveKnown(whole, payloads);
    }

    /// <summary>Leaves out what it would have to ask for.</summary>
    public IReadOnlyList<MonitoringInfo> ResolveKnown(IReadOnlyList<MonitoringInfo> whole, IDictionary<string, ByteString> payloads)
    {
        if (whole.Count > 0)
        {
            return whole;
        }

        var infos = new List<MonitoringInfo>(payloads.Count);
        foreach (var (id, payload) in payloads)
        {
            if (_known.TryGetValue(id, out var known))
            {
                var info = known.Clone();
                info.Payload = payload;
                infos.Add(info);
            }
        }

        return infos;
    }
}
