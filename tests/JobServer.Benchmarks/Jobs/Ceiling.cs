using Grpc.Core;
using JobServer.Protocol.Fn;
using JobServer.Testing;
using JobServer.Testing.Sdk;

namespace JobServer.Benchmarks.Jobs;

/// <summary>What the server can do when the SDK costs nothing: records in, grouped, and out again.</summary>
internal static class Ceiling
{
    private const int Count = 4_000_000;

    public static async Task RunAsync()
    {
        var records = Records.Make(Count, perChunk: 8_000);
        Report("grouped by the server", await GroupAsync(records));
        Report("echoed by plain gRPC", await EchoAsync(records));
    }

    private static void Report(string what, double cpuSeconds)
    {
        var millionsPerCpuSecond = Count / cpuSeconds / 1e6;
        Console.WriteLine($"{Count:N0} records of 100 bytes {what}: {cpuSeconds:0.00} CPU s, {millionsPerCpuSecond:0.0} million for each");
    }

    private static async Task<double> GroupAsync(List<byte[]> records)
    {
        var pool = new IdlePool(records);
        await using var host = await GrpcHost.StartAsync(pool);
        await using var server = await Measure.StartServerAsync();
        return await Measure.MedianCpuSecondsAsync(server.Child.Process, async () =>
        {
            var pipeline = new ScriptedPipeline(Environments.External(GrpcHost.AddressOf(host)));
            pipeline.Impulse().Map(nothing => (nothing, nothing), "Give").GroupByKey().Map(_ => 0L, "Take");
            var before = pool.BytesReceived;
            await server.Client.RunAsync(pipeline);

            // Each value comes back with a length of one byte.
            if (pool.BytesReceived - before < Count * (Records.ValueBytes + 1L))
            {
                throw new InvalidOperationException("Not all values came back.");
            }
        });
    }

    private static async Task<double> EchoAsync(List<byte[]> records)
    {
        using var server = new TestProcess(Environment.ProcessPath!, [EchoService.Command]);
        using var channel = GrpcHost.Dial(await server.WaitForAsync(@"Listening on (\S+)"));
        return await Measure.MedianCpuSecondsAsync(server.Process, async () =>
        {
            using var call = new BeamFnData.BeamFnDataClient(channel).Data();
            var reading = call.ResponseStream.ReadAllAsync().CountAsync().AsTask();
            foreach (var chunk in records)
            {
                await call.RequestStream.WriteAsync(IdleHarness.DataMessage("bundle", "sink", chunk));
            }

            await call.RequestStream.CompleteAsync();
            await reading;
        });
    }
}
