namespace JobServer.Harness.Tests.Support;

/// <summary>This assembly as a program: a worker that starts one harness and waits for a test to kill it.</summary>
internal sealed class DoomedWorker : IArtifactSource
{
    public static async Task Main(string[] args)
    {
        var job = JobSpec.Parser.ParseFrom(Convert.FromBase64String(args[0]));
        await using var server = await FnApiServer.StartAsync(new(), default);
        server.CreatePool(job, new DoomedWorker(), slots: 1, args[1], _ => { }, TimeProvider.System).Lease("env", default);
        Console.WriteLine("leased");
        await Task.Delay(Timeout.Infinite);
    }

    /// <summary>Runs the rig's job in another process, and kills only that process once its harness has connected.</summary>
    public static async Task RunAndKillAsync(Rig rig)
    {
        using var worker = new TestProcess(Environment.ProcessPath!, [typeof(DoomedWorker).Assembly.Location, Convert.ToBase64String(rig.Job.ToByteArray()), rig.Scratch]);
        await worker.WaitForAsync("leased");
        worker.Process.Kill(entireProcessTree: false);
        await worker.WaitAsync();
    }

    public string? Find(string sha256) => null;
}
