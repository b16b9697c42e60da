using System.Collections.Concurrent;
using System.Diagnostics;
using System.Text.Json;
using System.Text.RegularExpressions;

namespace JobServer.Testing;

/// <summary>Runs Beam's own Python SDK, and with it the tests in <c>tests/pipelines</c>.</summary>
public static partial class PythonSdk
{
    private static readonly string PipelinesFolder = Path.Combine(Repository.Root, "tests", "pipelines");
    private static readonly TimeSpan TestTimeout = TimeSpan.FromMinutes(4);

    // Importing Beam is slow, so interpreters are reused. Each ends by itself when this process does, because its standard input closes.
    private static readonly ConcurrentBag<WarmPython> Idle = [];

    /// <summary>What a process that runs the SDK needs in its environment.</summary>
    public static Dictionary<string, string?> Variables => new()
    {
        // conda-forge's protobuf is the C++ one, which aborts the SDK's harness.
        ["PROTOCOL_BUFFERS_PYTHON_IMPLEMENTATION"] = "python",
        ["PYTHONPATH"] = PipelinesFolder,
        ["PYTHONUNBUFFERED"] = "1",
    };

    /// <summary>Starts a Python of its own with these arguments.</summary>
    public static TestProcess Start(params string[] arguments) => new(Tools.Python, arguments, Variables);

    /// <summary>The names of the <c>test_</c> functions of <c>tests/pipelines/TOPIC.py</c>, as a theory's data.</summary>
    public static IEnumerable<object[]> Tests(string topic)
    {
        var source = File.ReadAllText(Path.Combine(PipelinesFolder, $"{topic}.py"));
        return TestFunction().Matches(source).Select(match => new object[] { match.Groups[1].Value });
    }

    /// <summary>Runs one function of <c>tests/pipelines/TOPIC.py</c>. If it raises or hangs, this throws with its output.</summary>
    /// <param name="arguments">The function finds these in <c>rig.arguments</c>.</param>
    /// <returns>What the function printed.</returns>
    public static async Task<string> RunAsync(ServerProcess server, string topic, string test, params string[] arguments)
    {
        using var folder = new TempFolder();
        var outputFile = folder["output"];
        await File.WriteAllTextAsync(outputFile, "");
        var request = JsonSerializer.Serialize(new
        {
            topic,
            test,
            arguments,
            jobEndpoint = server.Address,
            ui = server.Ui,
            folder = Directory.CreateDirectory(folder["files"]).FullName,
            output = outputFile,
            timeoutSeconds = TestTimeout.TotalSeconds,
        });

        if (!Idle.TryTake(out var python))
        {
            python = new WarmPython();
        }

        var status = await python.RunAsync(request);
        Idle.Add(python);

        var output = await File.ReadAllTextAsync(outputFile);
        if (status != "0")
        {
            throw new InvalidOperationException($"{test} of {topic}.py ended with status {status}:\n{output}");
        }

        return output;
    }

    [GeneratedRegex(@"^def (test_\w+)\(", RegexOptions.Multiline)]
    private static partial Regex TestFunction();

    /// <summary>A Python that has imported Beam, and runs one test at a time. See <c>serve</c> in rig.py.</summary>
    private sealed class WarmPython
    {
        private readonly Process _process;
        private readonly Task<string> _errors;

        public WarmPython()
        {
            var start = new ProcessStartInfo(Tools.Python, ["-c", "import rig; rig.serve()"])
            {
                RedirectStandardInput = true,
                RedirectStandardOutput = true,
                RedirectStandardError = true,
            };
            foreach (var (name, value) in Variables)
            {
                start.Environment[name] = value;
            }

            _process = Process.Start(start)!;
            _errors = _process.StandardError.ReadToEndAsync();
        }

        /// <returns>The test's exit status.</returns>
        public async Task<string> RunAsync(string request)
        {
            string? status;
            try
            {
                await _process.StandardInput.WriteLineAsync(request);
                status = await _process.StandardOutput.ReadLineAsync().WaitAsync(TestTimeout + Eventually.Deadline);
            }
            catch (Exception e) when (e is IOException or TimeoutException)
            {
                status = null;
            }

            if (status is null)
            {
                _process.Kill(entireProcessTree: true);
                throw new InvalidOperationException($"{Tools.Python} did not answer. It printed:\n{await _errors}");
            }

            return status;
        }
    }
}
