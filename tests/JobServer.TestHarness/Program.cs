// The scripted SDK in a process of its own. It is a boot program, or with --pool an external worker pool.
using System.Net;
using Grpc.Core;
using JobServer.Testing.SdkHarness;

// A flag is either --name=value or --name value.
var namesAndValues = args.SelectMany(argument => argument.Split('=', 2));
var flags = namesAndValues.Chunk(2).ToDictionary(pair => pair[0], pair => pair[^1]);
if (flags.TryGetValue("--pool", out var address))
{
    await using var pool = await WorkerPool.StartAsync(IPEndPoint.Parse(address), provision: true);
    Console.WriteLine($"Worker pool listening on {pool.Address}");
    await Task.Delay(Timeout.Infinite);
}

if (!flags.TryGetValue("--id", out var workerId) || !flags.TryGetValue("--provision_endpoint", out var provisionUrl))
{
    Console.Error.WriteLine("Usage: --id=ID --provision_endpoint=HOST:PORT [--semi_persist_dir=FOLDER], or --pool=IP:PORT");
    return 2;
}

try
{
    var semiPersistDir = flags.GetValueOrDefault("--semi_persist_dir", Path.GetTempPath());
    await Boot.RunAsync(workerId, provisionUrl, semiPersistDir, CancellationToken.None);
    return 0;
}
catch (Exception e) when (e is RpcException or InvalidDataException or IOException)
{
    Console.Error.WriteLine($"Boot failed: {e.Message}");
    return 1;
}
