using Google.Protobuf;
using JobServer.Harness;
using JobServer.Model;
using JobServer.Protocol.Fn;
using JobServer.Worker.Groups;
using JobServer.Worker.SideInputs;
using JobServer.Worker.State;
using JobServer.Worker.Tasks;
using CacheToken = JobServer.Protocol.Fn.ProcessBundleRequest.Types.CacheToken;
using KeyCase = JobServer.Protocol.Fn.StateKey.TypeOneofCase;

namespace JobServer.Worker.Bundles;

/// <summary>Routes what the harness sends in a task's bundles to the part of the task that deals with it.</summary>
internal sealed class BundleHandler(Attempt attempt, SideInputReader views) : IHarnessRequestHandler
{
    /// <summary>How much state goes in one answer, give or take an element.</summary>
    public const int PageBytes = 1 << 20;

    public UserState? State { get; set; }

    public UserTimers? Timers { get; set; }

    public PagedGroups? Groups { get; set; }

    /// <summary>An SDK writes through its cache, so the token for user state is the attempt's own.</summary>
    public List<CacheToken> CacheTokens() => State is null
        ? [.. views.CacheTokens]
        : [.. views.CacheTokens, new CacheToken { UserState = new(), Token = ByteString.CopyFromUtf8(attempt.Report.Attempt) }];

    public void OnElements(int sink, ReadOnlySpan<byte> elements) => attempt.Output.Write(sink, elements);

    public void OnTimers(int family, ReadOnlySpan<byte> timers) => Need(Timers, "timers").Apply(family, timers);

    public byte[]? OnStateGet(StateKey key, ReadOnlySpan<byte> continuation, ByteBuffer page) => key.TypeCase switch
    {
        KeyCase.Runner => ReadGroup(key.Runner.Key.Span, continuation, page),
        KeyCase.IterableSideInput or KeyCase.MultimapSideInput or KeyCase.MultimapKeysSideInput or KeyCase.MultimapKeysValuesSideInput =>
            views.Read(key, continuation, page),
        _ => Need(State, "user state").Read(key, continuation, page),
    };

    public void OnStateAppend(StateKey key, ReadOnlySpan<byte> data) => Need(State, "user state").Append(key, data);

    public void OnStateClear(StateKey key) => Need(State, "user state").Clear(key);

    private static T Need<T>(T? part, string what) => part ?? throw FailureException.Fatal($"The harness used {what}, which this stage does not have.");

    private byte[]? ReadGroup(ReadOnlySpan<byte> token, ReadOnlySpan<byte> continuation, ByteBuffer page)
    {
        if (StoredGroups.FileOf(token) is { } file)
        {
            return StoredGroups.ReadPage(attempt, file, continuation, page);
        }

        return Need(Groups, "a paged group").Read(token, continuation, page);
    }
}
