using JobServer.Benchmarks.Jobs;
using JobServer.Benchmarks.Micro;

// Runs the benchmarks that are named, or else all but the soak, which takes twenty minutes. scripts/bench calls this.
Dictionary<string, Func<Task>> benchmarks = new()
{
    ["micro"] = ShuffleBenchmarks.RunAsync,
    ["ceiling"] = Ceiling.RunAsync,
    ["state"] = StreamingJobs.StateSizeAsync,
    ["latency"] = StreamingJobs.LatencyAsync,
    ["straggler"] = Straggler.RunAsync,
    ["jobs"] = ManyJobs.RunAsync,
    ["soak"] = StreamingJobs.SoakAsync,
};

if (args is [EchoService.Command])
{
    await EchoService.ServeAsync();
    return 0;
}

var unknown = args.Except(benchmarks.Keys).FirstOrDefault();
if (unknown is not null)
{
    Console.Error.WriteLine($"There is no benchmark '{unknown}'. There are: {string.Join(", ", benchmarks.Keys)}.");
    return 2;
}

var names = args.Length > 0 ? args : benchmarks.Keys.Except(["soak"]);
foreach (var name in names)
{
    Console.WriteLine($"\n== {name}");
    await benchmarks[name]();
}

return 0;
