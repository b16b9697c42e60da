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

/// <summary>
/// Routes what the harness sends during a task's bundles to the part of the task that handles it. The Fn API's threads call
/// it, as <see cref="IHarnessRequestHandler"/> describes.
/// </summary>
/// <param name="pagedGroups">Only a GroupByKey has these.</param>
/// <param name="userState">Only a stateful DoFn has this.</param>
/// <param name="timers">Only a stateful DoFn has these.</param>
internal sealed class HarnessRequestRouter(
    TaskOutput output,
    SideInputReader sideInputs,
    StoredGroups storedGroups,
    PagedGroups? pagedGroups = null,
    UserState? userState = null,
    UserTimers? timers = null) : IHarnessRequestHandler
{
    private UserState State => Require(userState, "user state");

    private UserTimers Timers => Require(timers, "timers");

    /// <summary>The tokens under which the harness may cache what it reads here from one bundle to the next.</summary>
    public List<CacheToken> CacheTokens()
    {
        List<CacheToken> tokens = [.. sideInputs.CacheTokens];
        if (userState is not null)
        {
            tokens.Add(userState.CacheToken);
        }

        return tokens;
    }

    public void OnElements(int sink, ReadOnlySpan<byte> elements) => output.Write(sink, elements);

    public void OnTimers(int family, ReadOnlySpan<byte> timers) => Timers.Apply(family, timers);

    public byte[]? OnStateGet(StateKey key, ReadOnlySpan<byte> continuation, ByteBuffer page)
    {
        switch (key.TypeCase)
        {
            case KeyCase.Runner:
                return ReadLargeGroup(key.Runner.Key.Span, continuation, page);
            case KeyCase.IterableSideInput:
            case KeyCase.MultimapSideInput:
            case KeyCase.MultimapKeysSideInput:
            case KeyCase.MultimapKeysValuesSideInput:
                return sideInputs.Read(key, continuation, page);
            default:
                return State.Read(key, continuation, page);
        }
    }

    public void OnStateAppend(StateKey key, ReadOnlySpan<byte> data) => State.Append(key, data);

    public void OnStateClear(StateKey key) => State.Clear(key);

    private static T Require<T>(T? part, string description)
        where T : class
    {
        if (part is null)
        {
            throw FailureException.Fatal($"The harness used {description}, which this stage does not have.");
        }

        return part;
    }

    /// <param name="token">What <see cref="PaneWriter"/> sent in place of the group's values, in this task or an earlier one.</param>
    private byte[]? ReadLargeGroup(ReadOnlySpan<byte> token, ReadOnlySpan<byte> continuation, ByteBuffer page)
    {
        if (StoredGroups.FileOf(token) is { } file)
        {
            return storedGroups.ReadPage(file, continuation, page);
        }

        return Require(pagedGroups, "a paged group").ReadPage(token, continuation, page);
    }
}
