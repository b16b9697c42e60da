namespace JobServer.Harness;

/// <summary>How far a <see cref="GroupMember"/> has got.</summary>
internal enum MemberState
{
    Starting,
    FailedToStart,
    Ready,
    Expired,
}

/// <summary>A harness, and what its <see cref="HarnessGroup"/> knows about its use. That group's lock guards it.</summary>
/// <param name="startedAt">A timestamp of the job's clock.</param>
internal sealed class GroupMember(SdkHarness harness, long startedAt, bool followsFailure)
{
    public SdkHarness Harness { get; } = harness;

    public long StartedAt { get; } = startedAt;

    /// <summary>Whether the start before this one failed. A lease that can share another harness does not wait for such a one.</summary>
    public bool FollowsFailure { get; } = followsFailure;

    /// <summary>Completes when the harness has ended and been cleaned up.</summary>
    public Task Lifetime { get; set; } = Task.CompletedTask;

    public MemberState State { get; set; } = MemberState.Starting;

    public int Leases { get; set; }

    public HashSet<object> FinalizationHolds { get; } = [];

    /// <summary>Lets an idle timer that fires although it has just been disposed see that it is out of date.</summary>
    public long UseVersion { get; set; }

    public ITimer? IdleTimer { get; set; }

    public bool IsIdle => Leases == 0 && FinalizationHolds.Count == 0;

    public bool IsUsable => State == MemberState.Ready && Harness.IsAlive;
}
