using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Testing;

namespace JobServer.Planning.Tests;

/// <summary>Plans pipelines from the real Python SDK, and gives their descriptors to its real harness, through python_sdk.py.</summary>
public sealed class PythonSdkTests : IDisposable
{
    private const int TimestampBytes = 8;

    private readonly TempFolder _folder = new();

    public void Dispose() => _folder.Dispose();

    [SkippableFact]
    public async Task Pythons_graphs_plan_and_its_harness_takes_every_descriptor()
    {
        await RunPythonAsync("graphs");

        var plans = PlanGraphsAndWriteDescriptors();

        Assert.Equal("GroupByKey → Use", plans["batch"].StageRunning("Use").Name);
        Assert.Contains(plans["batch"].Stages, stage => stage.Grouping?.MergeWindows is not null);
        Assert.Contains(plans["fused"].Stages, stage => stage.Kind == StageKind.Stateful);
        Assert.True(plans["streaming"].SingleStage(StageKind.Splittable).Splittable.Unbounded);

        // Two of the descriptors also get input, which makes the harness run them.
        var addedElements = plans["hidden_keys"].TestStreams.Single().Events[0].Elements;
        var testStreamStage = plans["hidden_keys"].Stages[addedElements.Stage];
        var testStreamPath = PathOf("hidden_keys", testStreamStage.BundleDescriptor);
        File.WriteAllBytes($"{testStreamPath}.in", addedElements.Encoded.ToByteArray());

        var mainWindow = EncodeWindowWithNonce();
        var mapWindowsPath = PathOf("streaming", plans["streaming"].StageRunning("Use").SideInputs.Single().MapWindows);
        File.WriteAllBytes($"{mapWindowsPath}.in", mainWindow);

        await RunPythonAsync("load");

        // The keys are "a", "b" and "a". The side input has the main input's windows, so the window maps to itself.
        var keys = ReadKeys(testStreamStage.Outputs.Single().Shape, File.ReadAllBytes($"{testStreamPath}.out"));
        var sideWindow = File.ReadAllBytes($"{mapWindowsPath}.out");
        Assert.Equal([true, false, true], keys.Select(key => key == keys[0]));
        Assert.Equal(mainWindow[TimestampBytes..], sideWindow[TimestampBytes..]);
    }

    private static byte[] EncodeWindowWithNonce()
    {
        using var bytes = new ByteBuffer();
        ElementCoder.WriteHeader(bytes, 0, [], Pane.NoFiring);
        bytes.WriteLengthPrefixed("nonce"u8);
        WindowCoder.WriteInterval(bytes, 5000, 10_000);
        return bytes.ToArray();
    }

    private static List<string> ReadKeys(ElementShape shape, byte[] elements)
    {
        var keys = new List<string>();
        foreach (var element in new ElementCoder(shape).In(elements))
        {
            keys.Add(Convert.ToHexString(element.Key));
        }

        return keys;
    }

    /// <returns>The plans, by the name of their pipeline.</returns>
    private Dictionary<string, Plan> PlanGraphsAndWriteDescriptors()
    {
        var plans = new Dictionary<string, Plan>();
        foreach (var file in Directory.GetFiles(_folder.Path))
        {
            var name = Path.GetFileNameWithoutExtension(file);
            var plan = Planner.Plan(Pipeline.Parser.ParseFrom(File.ReadAllBytes(file)));
            PlanChecker.Check(plan);
            plans[name] = plan;

            foreach (var descriptor in plan.Stages.SelectMany(stage => stage.AllDescriptors()))
            {
                File.WriteAllBytes($"{PathOf(name, descriptor)}.descriptor", descriptor.ProcessBundle.ToByteArray());
            }
        }

        return plans;
    }

    /// <summary>The path of a descriptor's files, without their extensions.</summary>
    private string PathOf(string pipelineName, BundleDescriptor descriptor) => _folder[$"{pipelineName}-{descriptor.ProcessBundle.Id}"];

    private async Task RunPythonAsync(string command)
    {
        using var python = PythonSdk.Start(Path.Combine(AppContext.BaseDirectory, "python_sdk.py"), command, _folder.Path);
        var exitCode = await python.WaitAsync();
        Assert.True(exitCode == 0, python.Output);
    }
}
