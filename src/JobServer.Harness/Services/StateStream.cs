using Grpc.Core;
using JobServer.Harness.Transport;
using JobServer.Protocol.Fn;
using RequestKind = JobServer.Protocol.Fn.StateRequest.RequestOneofCase;

namespace JobServer.Harness.Services;

/// <summary>
/// Answers one stream of state requests, one at a time and in order. It usually runs on the thread of its connection, as
/// <see cref="Trampoline"/> explains.
/// </summary>
internal sealed class StateStream(SdkHarness harness) : IDisposable
{
    /// <summary>The answer to the last request. Its tail is the page of state that the bundle's handler wrote.</summary>
    private readonly RawMessage _response = new();

    public async Task ServeAsync(IAsyncStreamReader<RawMessage> requests, IServerStreamWriter<RawMessage> responses)
    {
        RawMessage.HandleIncomingWith(OnRequest);
        while (await requests.MoveNextUnlessStoppedAsync(harness.Closed).ConfigureAwait(false))
        {
            // If the harness is not reading its answers, this waits, and no more requests are served meanwhile.
            await responses.WriteAsync(_response, harness.Closed).ConfigureAwait(false);
        }
    }

    public void Dispose() => _response.Dispose();

    private static int ResponseFieldOf(RequestKind kind) => kind switch
    {
        RequestKind.Get => StateResponse.GetFieldNumber,
        RequestKind.Append => StateResponse.AppendFieldNumber,
        _ => StateResponse.ClearFieldNumber,
    };

    private void OnRequest(ReadOnlySpan<byte> message)
    {
        var request = ParsedRequest.Parse(message);
        if (request.Kind == RequestKind.None || request.Key.IsEmpty)
        {
            throw new InvalidDataException("A state request has no key, or is not a get, append or clear.");
        }

        _response.Head.Clear();
        _response.Tail.Clear();
        _response.Head.WriteBytesField(StateResponse.IdFieldNumber, request.Id);

        var bundle = harness.FindBundle(InstructionIds.NumberOf(request.InstructionId));
        if (bundle is null)
        {
            WriteBundleEnded();
            return;
        }

        var key = StateKey.Parser.ParseFrom(request.Key);
        var served = bundle.State.TryServe(request.Kind, key, request.Argument, _response.Tail, out var nextToken);
        if (served)
        {
            WriteResult(request.Kind, nextToken);
        }
        else
        {
            WriteBundleEnded();
        }
    }

    /// <summary>The result of an append or a clear is an empty message, since neither has a token or a page.</summary>
    private void WriteResult(RequestKind kind, byte[]? nextToken)
    {
        var head = _response.Head;
        var pageBytes = _response.Tail.Length;
        var result = head.BeginField(ResponseFieldOf(kind));
        if (nextToken is not null)
        {
            head.WriteBytesField(StateGetResponse.ContinuationTokenFieldNumber, nextToken);
        }

        if (pageBytes > 0)
        {
            head.WriteBytesFieldHeader(StateGetResponse.DataFieldNumber, pageBytes);
        }

        head.EndField(result, bytesToFollow: pageBytes);
    }

    private void WriteBundleEnded()
    {
        // A handler that threw may have written part of a page.
        _response.Tail.Clear();
        _response.Head.WriteBytesField(StateResponse.ErrorFieldNumber, "The runner has ended this bundle, so its state is out of reach."u8);
    }

    /// <summary>A <see cref="StateRequest"/> that is parsed in place: its spans point into the message.</summary>
    private ref struct ParsedRequest
    {
        public ReadOnlySpan<byte> Id { get; private set; }

        public ReadOnlySpan<byte> InstructionId { get; private set; }

        /// <summary>An encoded <see cref="StateKey"/>.</summary>
        public ReadOnlySpan<byte> Key { get; private set; }

        public RequestKind Kind { get; private set; }

        /// <summary>The continuation token of a get, or the data of an append.</summary>
        public ReadOnlySpan<byte> Argument { get; private set; }

        public static ParsedRequest Parse(ReadOnlySpan<byte> message)
        {
            var request = default(ParsedRequest);
            var fields = new ProtobufFieldReader(message);
            while (fields.MoveNext())
            {
                switch (fields.FieldNumber)
                {
                    case StateRequest.IdFieldNumber:
                        request.Id = fields.Bytes;
                        break;
                    case StateRequest.InstructionIdFieldNumber:
                        request.InstructionId = fields.Bytes;
                        break;
                    case StateRequest.StateKeyFieldNumber:
                        request.Key = fields.Bytes;
                        break;
                    case StateRequest.GetFieldNumber:
                        request.Kind = RequestKind.Get;
                        request.Argument = FindField(fields.Bytes, StateGetRequest.ContinuationTokenFieldNumber);
                        break;
                    case StateRequest.AppendFieldNumber:
                        request.Kind = RequestKind.Append;
                        request.Argument = FindField(fields.Bytes, StateAppendRequest.DataFieldNumber);
                        break;
                    case StateRequest.ClearFieldNumber:
                        request.Kind = RequestKind.Clear;
                        break;
                }
            }

            return request;
        }

        /// <returns>The field's last value, as protobuf prescribes, or no bytes if it is absent.</returns>
        private static ReadOnlySpan<byte> FindField(ReadOnlySpan<byte> message, int fieldNumber)
        {
            ReadOnlySpan<byte> value = default;
            var fields = new ProtobufFieldReader(message);
            while (fields.MoveNext())
            {
                if (fields.FieldNumber == fieldNumber)
                {
                    value = fields.Bytes;
                }
            }

            return value;
        }
    }
}
