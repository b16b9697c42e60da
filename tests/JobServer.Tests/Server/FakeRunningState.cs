using JobServer.Execution.Updating;

namespace JobServer.Tests.Server;

/// <summary>The state of a <see cref="FakeRun"/>, which any successor fits. The run ends only when its test says so.</summary>
internal sealed class FakeRunningState : IRunningState
{
    public const long SavepointBytes = 2048;

    public bool IsHandedOver { get; private set; }

    public Task<long> SaveAsync(string folder, CancellationToken cancel) => Task.FromResult(SavepointBytes);

    public void CheckFit(Successor successor)
    {
    }

    public Task<DateTimeOffset> HandOverAsync(Successor successor, string? savepointFolder, CancellationToken cancel)
    {
        IsHandedOver = true;
        return Task.FromResult(DateTimeOffset.UnixEpoch);
    }
}
