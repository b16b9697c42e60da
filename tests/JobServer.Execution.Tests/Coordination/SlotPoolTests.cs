using JobServer.Embedded;

namespace JobServer.Execution.Tests.Coordination;

/// <summary>How the embedded engine shares its slots among jobs.</summary>
public sealed class SlotPoolTests
{
    [Fact]
    public async Task A_job_that_holds_every_slot_delays_its_own_tasks_but_not_another_job()
    {
        var pool = new SlotPool(1);
        var held = await pool.TakeAsync("stuck", CancellationToken.None);
        using var cancel = new CancellationTokenSource();
        var cancelled = pool.TakeAsync("stuck", cancel.Token);
        var waiting = pool.TakeAsync("stuck", CancellationToken.None);

        var otherJobsSlot = await pool.TakeAsync("other", CancellationToken.None);
        otherJobsSlot.Dispose();
        await cancel.CancelAsync();
        await Assert.ThrowsAnyAsync<OperationCanceledException>(() => cancelled);
        Assert.False(waiting.IsCompleted);

        held.Dispose();
        using var granted = await waiting;
        Assert.Null(pool.TryTake("stuck"));
    }
}
