using System.Text.RegularExpressions;
using Google.Protobuf.WellKnownTypes;
using JobServer.Configuration;
using JobServer.Execution;
using JobServer.Model;
using JobServer.Options;
using JobServer.Testing;
using static JobServer.Tests.Server.Requests;
using static JobServer.Tests.Server.TestServer;

namespace JobServer.Tests.Server;

/// <summary>How the server reads pipeline options, and that the manual agrees with the tables of flags and options.</summary>
public class OptionTests
{
    [Fact]
    public void With_no_options_there_is_no_checkpoint_folder_and_a_round_each_second()
    {
        var withDefaults = OptionCatalog.All.Where(option => option.Default is not null);
        var allDefaults = withDefaults.Select(option => $"{option.Name}={option.Default}").ToArray();

        Assert.Equal(new StreamingSettings(), Read().Streaming);
        Assert.Equal(new StreamingSettings(), Read(allDefaults).Streaming);
    }

    [Fact]
    public void Streaming_options_work_as_people_type_them()
    {
        var options = Read(
            "streaming=True",
            "batch_interval_millis=100",
            "max_records_per_batch=1_000",
            "streaming_timeout_ms=1e3",
            "checkpoint_dir=hdfs://n/c",
            "checkpoint_duration_millis=5000.0",
            "key_groups=16");
        var expected = new StreamingSettings
        {
            RealTime = true,
            BatchInterval = TimeSpan.FromMilliseconds(100),
            MaxRecordsPerBatch = 1000,
            Timeout = TimeSpan.FromSeconds(1),
            CheckpointDir = "hdfs://n/c",
            CheckpointInterval = TimeSpan.FromSeconds(5),
            KeyGroups = 16,
        };
        Assert.Equal(expected, options.Streaming);
        Assert.Empty(options.Problems);
    }

    [Theory]
    [InlineData("sdk_worker_parallelism=1", 0)]
    [InlineData("sdk_worker_parallelism=0", 0)]
    [InlineData("sdk_worker_parallelism=3", 3)]
    [InlineData("sdk_worker_parallelism=1 harnesses_per_worker=1", 1)]
    public void Pythons_untouched_parallelism_leaves_one_harness_for_each_slot(string options, int expected) =>
        Assert.Equal(expected, Read(options.Split(' ')).Harness.Parallelism);

    [Fact]
    public void Lists_come_as_arrays_objects_or_text()
    {
        var sent = OptionsOf("text=a, b", "empty=");
        sent.Fields["array"] = Value.ForList(Value.ForString("a,b"), Value.ForNumber(3), Value.ForNull());
        sent.Fields["beam:option:object:v1"] = Value.ForStruct(new() { Fields = { ["k"] = Value.ForBool(true) } });
        var options = new PipelineOptions(sent);
        Assert.Equal(["a", "b"], options.GetList("text"));
        Assert.Equal(["a,b", "3"], options.GetList("array", splitAtCommas: false));
        Assert.Equal(["k=true"], options.GetList("object"));
        Assert.False(options.Has("empty"));
        var error = Assert.Throws<FormatException>(() => options.GetDouble("text"));
        Assert.Equal("The pipeline option text must be a number, not 'a, b'.", error.Message);
    }

    [Fact]
    public void The_manual_has_every_flag_and_option_as_the_code_has_them()
    {
        var lines = File.ReadLines(Path.Combine(Repository.Root, "docs", "options.md"));
        var tableRows = lines.Where(line => line.StartsWith("| `", StringComparison.Ordinal));
        var written = tableRows.Select(line => line.Replace("`", "")).ToList();

        var flagRows = Flags.All.Select(flag => $"| {flag} {flag.ValueName} | {flag.Default} | {flag.Description} |");
        var optionRows = OptionCatalog.All.Select(option => $"| {option.Name} | {option.Default} | {option.Description} |");
        var expected = flagRows.Concat(optionRows).ToList();

        var missing = string.Join('\n', expected.Except(written));
        var surplus = string.Join('\n', written.Except(expected));
        Assert.True(written.ToHashSet().SetEquals(expected), $"Add to docs/options.md:\n{missing}\nRemove from it:\n{surplus}");
    }

    [Fact]
    public void The_manual_says_what_happens_beyond_every_limit_and_gives_its_default()
    {
        var security = File.ReadAllText(Path.Combine(Repository.Root, "docs", "security.md"));
        var options = File.ReadAllText(Path.Combine(Repository.Root, "docs", "options.md"));
        var limits = Flags.All.Where(flag => flag.Name.StartsWith("max-", StringComparison.Ordinal));

        Assert.All(limits, flag => Assert.Contains($"| `{flag}` |", security));
        Assert.All(limits, flag => Assert.Contains($"| `{flag} {flag.ValueName}` | `{flag.Default}` |", options));
    }

    [SkippableFact]
    public async Task Pythons_SDK_takes_our_options_as_flags_defines_the_rest_itself_and_its_defaults_raise_no_warning()
    {
        const string Program = """
            import sys
            import grpc
            from apache_beam.options.pipeline_options import PipelineOptions
            from apache_beam.portability.api import beam_job_api_pb2_grpc, beam_runner_api_pb2
            from apache_beam.runners.portability.portable_runner import JobServiceHandle

            print("defined:", *PipelineOptions([]).get_all_options())
            channel = grpc.insecure_channel(sys.argv[1], [("grpc.enable_http_proxy", 0)])
            service = beam_job_api_pb2_grpc.JobServiceStub(channel)
            pipeline = beam_runner_api_pb2.Pipeline(components=beam_runner_api_pb2.Components())
            flags = "--batch_interval_millis=250 --checkpoint_dir /c --key_groups 8 --test_mode"
            flags += " --spark_conf a=1 --spark_conf b=2 --job_log_level debug"
            for each in [], flags.split():
                print("job:", JobServiceHandle(service, PipelineOptions(each)).submit(pipeline)[0])
            """;
        await using var server = await StartAsync();
        using var python = PythonSdk.Start("-c", Program, server.Host.Ports.Job.Address);
        var status = await python.WaitAsync();
        Assert.True(status == 0, python.Output);

        var defined = Regex.Match(python.Output, "defined: (.*)").Groups[1].Value.Split(' ');

        // Python 2.60 does not have files_to_stage yet.
        var inEveryVersion = OptionCatalog.All.Where(option => option.Name != "files_to_stage");
        Assert.All(inEveryVersion, option => Assert.Equal((option.Name, option.InPython), (option.Name, defined.Contains(option.Name))));

        var ids = Regex.Matches(python.Output, @"job: (\S+)").Select(match => match.Groups[1].Value).ToList();
        var plain = await server.Coordinators.RunOf(ids[0]);
        plain.End();
        Assert.Empty(await server.MessagesAsync(ids[0]));
        Assert.Equal(new StreamingSettings(), plain.Request.Streaming);
        Assert.Equal(0, plain.Request.Spec.Harness.Parallelism);

        var withFlags = await server.Coordinators.RunOf(ids[1]);
        var expected = new StreamingSettings { BatchInterval = TimeSpan.FromMilliseconds(250), CheckpointDir = "/c", KeyGroups = 8 };
        Assert.Equal(expected, withFlags.Request.Streaming);
        Assert.Equal(["a=1", "b=2"], new PipelineOptions(withFlags.Request.Spec.Options).GetList("spark_conf"));
    }

    private static JobOptions Read(params string[] pairs) => new(OptionsOf(pairs), Settings([]));
}
