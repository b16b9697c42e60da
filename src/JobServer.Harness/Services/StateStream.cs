using System.Buffers;
using System.Text;
using JobServer.Harness.Transport;
using JobServer.Model;
using JobServer.Protocol.Fn;

namespace JobServer.Harness.Services;

/// <summary>Answers one stream of state requests, in order, with one flush for each burst.</summary>
internal sealed class StateStream(GrpcCall call, SdkHarness harness) : IDisposable
{
    private const int FlushBytes = 1 << 20;

    /// <summary>Holds a request's first two fields, which are its own id and its instruction's.</summary>
    private const int IdBytes = 256;

    private const int Get = StateRequest.GetFieldNumber;
    private const int Append = StateRequest.AppendFieldNumber;
    private const int Clear = StateRequest.ClearFieldNumber;

    private readonly ByteBuffer _head = new();
    private readonly ByteBuffer _page = new();

    public static async Task ServeAsync(GrpcCall call, SdkHarness harness)
    {
        using var stream = new StateStream(call, harness);
        await call.StartAsync();
        await call.ReadAsync(harness.Job.MaxMessageBytes, stream.OnRequest, answers: true, harness.Closed);
    }

    /// <summary>Waits for the first request, and leaves it unread. A caller that is not yet admitted gets no buffer for the rest.</summary>
    /// <returns>The secret in the request's instruction id, or null if there is no such id.</returns>
    public static async Task<string?> PeekSecretAsync(GrpcCall call)
    {
        var start = await call.PeekAsync(IdBytes);
        try
        {
            for (var fields = new FieldReader(start); fields.Next();)
            {
                if (fields.Field == StateRequest.InstructionIdFieldNumber)
                {
                    return InstructionIds.Secret(fields.Bytes);
                }
            }
        }
        catch (InvalidDataException)
        {
            // The bytes are no request, or they end before the id.
        }

        return null;
    }

    public void Dispose()
    {
        _head.Dispose();
        _page.Dispose();
    }

    /// <summary>A get's continuation token and an append's data are both field 1.</summary>
    private static ReadOnlySpan<byte> FirstField(ReadOnlySpan<byte> message)
    {
        ReadOnlySpan<byte> value = default;
        for (var fields = new FieldReader(message); fields.Next();)
        {
            value = fields.Field == 1 ? fields.Bytes : value;
        }

        return value;
    }

    private bool OnRequest(ReadOnlySpan<byte> message)
    {
        ReadOnlySpan<byte> id = default, instruction = default, key = default, argument = default;
        var kind = 0;
        for (var fields = new FieldReader(message); fields.Next();)
        {
            switch (fields.Field)
            {
                case StateRequest.IdFieldNumber:
                    id = fields.Bytes;
                    break;
                case StateRequest.InstructionIdFieldNumber:
                    instruction = fields.Bytes;
                    break;
                case StateRequest.StateKeyFieldNumber:
                    key = fields.Bytes;
                    break;
                case Get or Append or Clear:
                    kind = fields.Field;
                    argument = FirstField(fields.Bytes);
                    break;
            }
        }

        if (kind == 0 || key.IsEmpty)
        {
            throw new InvalidDataException("A state request has no key, or is not a get, append or clear.");
        }

        _page.Clear();
        byte[]? token = null;
        var bundle = harness.Find(InstructionIds.Number(instruction));
        var served = bundle is not null && bundle.OnState((StateRequest.RequestOneofCase)kind, StateKey.Parser.ParseFrom(key), argument, _page, out token);
        Answer(id, served ? kind : 0, token);
        return call.Response.UnflushedBytes < FlushBytes;
    }

    private void Answer(ReadOnlySpan<byte> id, int kind, byte[]? token)
    {
        _head.Clear();
        var frame = _head.BeginFrame();
        _head.WriteField(StateResponse.IdFieldNumber, id);
        if (kind == 0)
        {
            _page.Clear();
            _head.WriteField(StateResponse.ErrorFieldNumber, Encoding.UTF8.GetBytes("The runner has ended this bundle, so its state is out of reach."));
        }
        else
        {
            // A response has the field number of its request.
            var body = _head.BeginField(kind);
            if (token is not null)
            {
                _head.WriteField(StateGetResponse.ContinuationTokenFieldNumber, token);
            }

            if (_page.Length > 0)
            {
                _head.WriteTag(StateGetResponse.DataFieldNumber);
                _head.WriteVarint(_page.Length);
            }

            _head.EndField(body, _page.Length);
        }

        _head.EndFrame(frame, _page.Length);
        call.Response.Write(_head.Span);
        call.Response.Write(_page.Span);
    }
}
