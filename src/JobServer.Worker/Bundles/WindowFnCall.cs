using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Protocol;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.Bundles;

/// <summary>
/// One <see cref="SdkCall"/> that maps or merges windows, for many requests at once. A request is a KV in the global window
/// whose key is a nonce, and the response to it has the same key. The nonce here is the request's index.
/// </summary>
/// <remarks>
/// See MAP_WINDOWS and MERGE_WINDOWS in
/// https://github.com/apache/beam/blob/master/model/pipeline/src/main/proto/org/apache/beam/model/pipeline/v1/beam_runner_api.proto.
/// </remarks>
internal sealed class WindowFnCall(HarnessLeases harnesses, BundleDescriptor function) : IDisposable
{
    private readonly ByteBuffer _requests = new();
    private readonly ByteBuffer _responses = new();
    private int _requestCount;

    /// <summary>Starts the next request.</summary>
    /// <returns>The buffer to which the caller must append the request's value.</returns>
    public ByteBuffer StartRequest()
    {
        ElementCoder.WriteHeader(_requests, EventTime.Min, window: [], Pane.NoFiring);
        _requests.WriteVarint(sizeof(int));
        _requests.WriteInt32(_requestCount);
        _requestCount++;
        return _requests;
    }

    /// <summary>Sends the requests, and returns a reader of the responses. They may be in any order.</summary>
    public ByteReader Run()
    {
        SdkCall.Run(harnesses, function, _requests.Span, _responses);
        return new ByteReader(_responses.Span);
    }

    /// <summary>Reads a response up to its value, and returns the index of its request.</summary>
    public int ReadRequestIndex(ref ByteReader responses)
    {
        // The global window takes no bytes, so the pane is where the window would be.
        responses.Read(ElementCoder.WindowOffset);
        Pane.Read(ref responses);
        var index = new ByteReader(responses.ReadLengthPrefixed()).ReadInt32();
        if (index < 0 || index >= _requestCount)
        {
            throw new InvalidDataException("The harness answered a question about windows that was not asked.");
        }

        return index;
    }

    public void Dispose()
    {
        _requests.Dispose();
        _responses.Dispose();
    }
}
