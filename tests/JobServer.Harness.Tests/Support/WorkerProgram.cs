namespace JobServer.Harness.Tests.Support;

/// <summary>This assembly as a descriptor: a worker that starts one harness and waits for a test to kill it.</summary>
internal sealed class WorkerProgram : IArtifactSource
{
    public static async Task Main(string[] args)
    {
        var job = JobSpec.Parser.ParseFrom(Convert.FromBase64String(args[0]));
        await using var server = await FnApiServer.StartAsync(new(), default);
        var pool = server.CreatePool(job, new WorkerProgram(), slots: 1, scratchFolder: args[1], log: _ => { }, TimeProvider.System);
        pool.Lease("env", default);
        Console.WriteLine("leased");
        await Task.Delay(Timeout.Infinite);
    }

    /// <summary>Runs the fixture's job in another process, and kills only that process once its harness has connected.</summary>
    public static async Task RunAndKillAsync(FnApiFixture fixture)
    {
        var job = Convert.ToBase64String(fixture.Job.ToByteArray());
        using var worker = new TestProcess(Environment.ProcessPath!, [typeof(WorkerProgram).Assembly.Location, job, fixture.Scratch]);
        await worker.WaitForAsync("leased");
        worker.Process.Kill(entireProcessTree: false);
        await worker.WaitAsync();
    }

    public string? Find(string sha256) => null;
}
