using JobServer.Protocol;
using JobServer.Shuffle;
using JobServer.Testing;
using JobServer.Worker;
using JobServer.Worker.Bundles;
using JobServer.Worker.Files;

namespace JobServer.Execution.Tests.Worker;

/// <summary>What a worker frees of attempts that did not count. Each attempt here leaves one file and one bundle to finalize.</summary>
public sealed class UnsettledAttemptsTests : IDisposable
{
    private readonly TempFolder _folder = new();
    private readonly ScratchSpace _scratch;
    private readonly FileCache _files;
    private readonly UnsettledAttempts _attempts;
    private readonly Dictionary<string, string> _pathsByAttempt = [];
    private readonly List<string> _abandoned = [];

    public UnsettledAttemptsTests()
    {
        _scratch = new ScratchSpace([_folder.Path]);
        _files = new FileCache(_scratch, new RunCache(maxBytes: 1 << 20));
        _attempts = new UnsettledAttempts(_files);
    }

    private IEnumerable<string> AttemptsWithFiles => _pathsByAttempt.Where(pair => File.Exists(pair.Value)).Select(pair => pair.Key);

    [Fact]
    public void A_settlement_frees_the_other_attempts_of_its_steps()
    {
        Add("counted", step: 1);
        Add("duplicate", step: 1);
        Add("of a later round", step: 3);

        _attempts.Settle(new Settlement { FirstStep = 1, LastStep = 2, CountedAttempts = { "counted" } });

        Assert.Equal(["duplicate"], _abandoned);
        Assert.Equal(["counted", "of a later round"], AttemptsWithFiles);
        Assert.Single(_attempts.TakeFinalizers("counted"));
        Assert.Empty(_attempts.TakeFinalizers("duplicate"));
    }

    [Fact]
    public void An_attempt_that_failed_or_ended_too_late_is_freed_at_once()
    {
        _attempts.Settle(new Settlement { FirstStep = 1, LastStep = 2 });

        Add("late", step: 2);
        Add("failed", step: 3, mayCount: false);

        Assert.Equal(["late", "failed"], _abandoned);
        Assert.Empty(AttemptsWithFiles);
    }

    public void Dispose()
    {
        _files.Dispose();
        _scratch.Dispose();
        _folder.Dispose();
    }

    private void Add(string attempt, long step, bool mayCount = true)
    {
        var file = DataFile.Create(_scratch);
        _pathsByAttempt[attempt] = file.Path;
        _files.Add(attempt, file, runs: []);
        var finalizer = new BundleFinalizer(_ => Task.CompletedTask, () => _abandoned.Add(attempt));
        _attempts.Add(attempt, step, mayCount, [finalizer], [attempt]);
    }
}
