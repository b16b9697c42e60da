using JobServer.Model;
using JobServer.Protocol.Fn;

namespace JobServer.Harness;

/// <summary>
/// Takes what a harness sends for one bundle, on the Fn API's threads. Data and timer calls come one at a time, in order,
/// and so do state calls, but the two kinds may overlap. A call may block briefly. If one throws, the bundle fails.
/// A state call holds up its harness's whole connection, so it must not wait for that harness, or for a thread that does.
/// All the bundles of a harness share one data stream, so a data call must not wait for another bundle or a later round either.
/// </summary>
public interface IHarnessRequestHandler
{
    /// <summary>Whole elements from the descriptor's sink at this index. The bytes are valid during the call only.</summary>
    void OnElements(int sink, ReadOnlySpan<byte> elements);

    /// <summary>Whole timers of the descriptor's timer family at this index.</summary>
    void OnTimers(int family, ReadOnlySpan<byte> timers);

    /// <summary>Writes a page of state to <paramref name="page"/>.</summary>
    /// <param name="continuation">Is empty for the first page.</param>
    /// <returns>The token for the next page, or null after the last.</returns>
    byte[]? OnStateGet(StateKey key, ReadOnlySpan<byte> continuation, ByteBuffer page);

    void OnStateAppend(StateKey key, ReadOnlySpan<byte> data);

    void OnStateClear(StateKey key);
}
