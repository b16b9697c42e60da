// The scripted SDK in a process of its own: a boot program, or an external worker pool.
using System.Net;
using JobServer.Testing.SdkHarness;

var flags = args.SelectMany(argument => argument.Split('=', 2)).Chunk(2).ToDictionary(pair => pair[0], pair => pair[^1]);
if (flags.TryGetValue("--pool", out var address))
{
    await using var pool = await WorkerPool.StartAsync(IPEndPoint.Parse(address), provision: true);
    Console.WriteLine($"Worker pool listening on {pool.Address}");
    await Task.Delay(Timeout.Infinite);
}

if (!flags.TryGetValue("--id", out var id) || !flags.TryGetValue("--provision_endpoint", out var provision))
{
    Console.Error.WriteLine("Usage: --id=ID --provision_endpoint=HOST:PORT [--semi_persist_dir=FOLDER], or --pool=IP:PORT");
    return 2;
}

try
{
    await Boot.RunAsync(id, provision, flags.GetValueOrDefault("--semi_persist_dir", Path.GetTempPath()), CancellationToken.None);
    return 0;
}
catch (Exception error) when (error is Grpc.Core.RpcException or InvalidDataException or IOException)
{
    Console.Error.WriteLine($"Boot failed: {error.Message}");
    return 1;
}
