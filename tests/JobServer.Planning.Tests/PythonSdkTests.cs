using System.ComponentModel;
using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Testing;

namespace JobServer.Planning.Tests;

/// <summary>Graphs from the real Python SDK, and their descriptors in its real harness.</summary>
public class PythonSdkTests
{
    private static readonly string Interpreter = System.Environment.GetEnvironmentVariable("PYTHON") ?? "python3";

    [SkippableFact]
    public async Task Pythons_graphs_plan_and_its_harness_takes_every_descriptor()
    {
        Skip.IfNot(await HasBeamAsync(), "$PYTHON cannot import apache_beam.");
        using var folder = new TempFolder();
        await RunAsync("graphs", folder);

        var plans = Directory.GetFiles(folder.Path).ToDictionary(
            file => Path.GetFileNameWithoutExtension(file), file => Planner.Plan(Pipeline.Parser.ParseFrom(File.ReadAllBytes(file))));
        foreach (var (name, plan) in plans)
        {
            PlanChecker.Check(plan);
            foreach (var program in plan.Stages.SelectMany(stage => stage.Programs()))
            {
                File.WriteAllBytes(folder[$"{name}-{program.ProcessBundle.Id}.descriptor"], program.ProcessBundle.ToByteArray());
            }
        }

        Assert.Equal("GroupByKey → Use", plans["batch"].StageOf("Use").Name);
        Assert.Contains(plans["batch"].Stages, stage => stage.Grouping?.MergeWindows is not null);
        Assert.Contains(plans["fused"].Stages, stage => stage.Kind == StageKind.Stateful);
        Assert.True(plans["streaming"].Only(StageKind.Splittable).Splittable.Unbounded);
        var added = plans["hidden_keys"].TestStreams.Single().Events[0].Elements;
        var stream = plans["hidden_keys"].Stages[added.Stage];
        var mapper = plans["streaming"].StageOf("Use").SideInputs.Single().MapWindows;
        File.WriteAllBytes(folder[$"hidden_keys-{stream.BundleDescriptor.ProcessBundle.Id}.in"], added.Encoded.ToByteArray());
        File.WriteAllBytes(folder[$"streaming-{mapper.ProcessBundle.Id}.in"], WindowQuestion());

        await RunAsync("load", folder);

        var keys = Keys(stream.Outputs.Single().Shape, File.ReadAllBytes(folder[$"hidden_keys-{stream.BundleDescriptor.ProcessBundle.Id}.out"]));
        Assert.Equal([true, false, true], keys.Select(key => key == keys[0]));
        Assert.Equal(WindowQuestion()[8..], File.ReadAllBytes(folder[$"streaming-{mapper.ProcessBundle.Id}.out"])[8..]);
    }

    private static byte[] WindowQuestion()
    {
        using var bytes = new ByteBuffer();
        ElementCoder.WriteHeader(bytes, 0, [], Pane.NoFiring);
        bytes.WriteLengthPrefixed("nonce"u8);
        WindowCoder.WriteInterval(bytes, 5000, 10_000);
        return bytes.ToArray();
    }

    private static List<string> Keys(ElementShape shape, byte[] elements)
    {
        var keys = new List<string>();
        foreach (var element in new ElementCoder(shape).In(elements))
        {
            keys.Add(Convert.ToHexString(element.Key));
        }

        return keys;
    }

    private static async Task RunAsync(string command, TempFolder folder)
    {
        using var python = new TestProcess(Interpreter, [Path.Combine(AppContext.BaseDirectory, "python_sdk.py"), command, folder.Path]);
        Assert.True(await python.WaitAsync() == 0, python.Output);
    }

    private static async Task<bool> HasBeamAsync()
    {
        try
        {
            using var python = new TestProcess(Interpreter, ["-c", "import importlib.util, sys; sys.exit(not importlib.util.find_spec('apache_beam'))"]);
            return await python.WaitAsync() == 0;
        }
        catch (Win32Exception)
        {
            return false;
        }
    }
}
