using BenchmarkDotNet.Configs;
using BenchmarkDotNet.Jobs;
using BenchmarkDotNet.Running;
using BenchmarkDotNet.Toolchains.InProcess.NoEmit;
using JobServer.Benchmarks.Jobs;
using JobServer.Benchmarks.Micro;

Dictionary<string, Func<Task>> benchmarks = new()
{
    ["micro"] = () => Task.FromResult(BenchmarkRunner.Run<ShuffleBenchmarks>(
        DefaultConfig.Instance.AddJob(Job.ShortRun.WithToolchain(InProcessNoEmitToolchain.Instance)).WithArtifactsPath("artifacts/benchmarks"))),
    ["ceiling"] = Ceiling.RunAsync,
    ["state"] = Streaming.StateSizeAsync,
    ["latency"] = Streaming.LatencyAsync,
    ["straggler"] = Straggler.RunAsync,
    ["jobs"] = ManyJobs.RunAsync,
    ["soak"] = Streaming.SoakAsync,
};

if (args is [PlainGrpc.Command])
{
    await PlainGrpc.ServeAsync();
    return 0;
}

if (args.Except(benchmarks.Keys).FirstOrDefault() is { } unknown)
{
    Console.Error.WriteLine($"There is no benchmark '{unknown}'. There are: {string.Join(", ", benchmarks.Keys)}.");
    return 2;
}

foreach (var name in args.Length > 0 ? args : benchmarks.Keys.Except(["soak"]))
{
    Console.WriteLine($"\n== {name}");
    await benchmarks[name]();
}

return 0;
