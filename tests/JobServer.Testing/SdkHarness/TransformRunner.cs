using Google.Protobuf;
using JobServer.Protocol.Fn;
using JobServer.Protocol.Pipelines;
using JobServer.Testing.Sdk;

namespace JobServer.Testing.SdkHarness;

/// <summary>
/// Runs one transform of a <see cref="Bundle"/>, on the bundle's thread. What it emits goes straight to the transforms that follow it.
/// </summary>
internal sealed class TransformRunner
{
    /// <summary>The key in <see cref="Exception.Data"/> of the name of the transform that threw.</summary>
    private const string FailedTransformKey = "FailedTransform";

    private readonly Dictionary<string, Codec> _timerCodecs = [];
    private readonly Dictionary<string, SideInputAccess> _sideInputs = [];
    private readonly Action<WindowedValue> _process;
    private readonly DoFn? _fn;

    public TransformRunner(ScriptedBundle bundle, string id, PTransform transform)
    {
        Bundle = bundle;
        Id = id;
        Transform = transform;
        if (transform.Subtransforms.Count > 0)
        {
            throw new NotSupportedException($"{transform.UniqueName} has subtransforms, which a descriptor may not.");
        }

        // The kind is the third part of a URN such as beam:transform:pardo:v1 or beam:runner:source:v1.
        var kind = transform.Spec.Urn.Split(':')[2];
        if (kind == "pardo" || kind.StartsWith("sdf_", StringComparison.Ordinal))
        {
            var payload = ParDoPayload.Parser.ParseFrom(Payload);
            _fn = Functions.Load<DoFn>(payload.DoFn);
            LoadTimersAndSideInputs(payload);
        }

        MainInputs = [.. transform.Inputs.Where(input => !_sideInputs.ContainsKey(input.Key))];
        InputCodec = kind == "source" ? LoadPortCodec() : bundle.WindowedCodecOf(MainInputs[0].Value);
        _process = ProcessorFor(kind);
    }

    public ScriptedBundle Bundle { get; }

    public string Id { get; }

    public PTransform Transform { get; }

    /// <summary>The tag and the collection of each input that is not a side input.</summary>
    public IReadOnlyList<KeyValuePair<string, string>> MainInputs { get; }

    /// <summary>The windowed coder of the main input, or of a source's port.</summary>
    public Codec InputCodec { get; }

    public Codec WindowCodec => InputCodec.Parts[1];

    /// <summary>The coder of the main input's key, if its values are KVs.</summary>
    public Codec KeyCodec => InputCodec.Parts[0].Parts[0];

    public IEnumerable<string> TimerFamilies => _timerCodecs.Keys;

    /// <summary>Emits what the transform has buffered, if it buffers anything.</summary>
    public Action? OnFinishBundle { get; set; }

    private ByteString Payload => Transform.Spec.Payload;

    /// <summary>The unique name of the transform in which an exception was thrown, or null if it was thrown in none.</summary>
    public static string? FailedTransformOf(Exception failure) => failure.Data[FailedTransformKey] as string;

    public void Process(WindowedValue element)
    {
        try
        {
            _process(element);
        }
        catch (Exception e)
        {
            RecordFailedTransform(e);
            throw;
        }
    }

    public void FireTimers(string family, ByteString timers)
    {
        try
        {
            foreach (var timer in _timerCodecs[family].DecodeAll(timers).Cast<TimerValue>())
            {
                // What a timer's callback emits has the timer's hold as its timestamp.
                var element = new WindowedValue(timer.Key, timer.Hold, [timer.Window], timer.Pane);
                _fn!.Fire(new Invocation(this, element, timer.Key, timer, family));
            }
        }
        catch (Exception e)
        {
            RecordFailedTransform(e);
            throw;
        }
    }

    /// <summary>Emits to the output that has this tag, or to the main one. An output that the descriptor lacks is dropped.</summary>
    public void Emit(WindowedValue element, string? tag = null)
    {
        var outputs = Transform.Outputs;
        if (outputs.TryGetValue(tag ?? ScriptedPipeline.MainOutput, out var collection))
        {
            Bundle.Deliver(collection, element);
        }
        else if (tag is null && outputs.Count == 1)
        {
            // The runner chooses the tags of the transforms that it adds.
            Bundle.Deliver(outputs.Values.First(), element);
        }
    }

    public void SetTimer(string family, TimerValue timer) => Bundle.Send(Id, family, _timerCodecs[family], timer);

    /// <summary>The coder of a side input's values.</summary>
    public Codec SideInputCodec(string sideInputId) => _sideInputs[sideInputId].ValueCodec;

    /// <summary>Encodes the window of a side input that a main window reads.</summary>
    public ByteString EncodeSideInputWindow(string sideInputId, TimeWindow main)
    {
        var sideInput = _sideInputs[sideInputId];
        return sideInput.WindowCodec.Encode(sideInput.WindowFn.Map(main));
    }

    /// <summary>The payload of the scripted SDK's window mapping is the side input's WindowFn.</summary>
    private static WindowFn LoadWindowMapping(FunctionSpec mapping) => WindowingSpec.Load(FunctionSpec.Parser.ParseFrom(mapping.Payload));

    private static Action<WindowedValue> InEachWindow(Action<WindowedValue> process) => element =>
    {
        foreach (var single in element.Explode())
        {
            process(single);
        }
    };

    private void LoadTimersAndSideInputs(ParDoPayload payload)
    {
        foreach (var (family, spec) in payload.TimerFamilySpecs)
        {
            _timerCodecs[family] = Bundle.LoadCodec(spec.TimerFamilyCoderId);
        }

        foreach (var (tag, sideInput) in payload.SideInputs)
        {
            var windowed = Bundle.WindowedCodecOf(Transform.Inputs[tag]);
            _sideInputs[tag] = new SideInputAccess(windowed.Parts[0], windowed.Parts[1], LoadWindowMapping(sideInput.WindowMappingFn));
        }
    }

    private Action<WindowedValue> ProcessorFor(string kind) => kind switch
    {
        "source" or "flatten" => element => Emit(element),
        "sink" => SinkProcessor(),
        "pardo" => InEachWindow(RunDoFn),
        "window_into" => WindowTransforms.Assign(this, WindowingSpec.Load(WindowIntoPayload.Parser.ParseFrom(Payload).WindowFn)),
        "map_windows" => WindowTransforms.Map(this, LoadWindowMapping(FunctionSpec.Parser.ParseFrom(Payload))),
        "merge_windows" => WindowTransforms.Merge(this, WindowingSpec.Load(FunctionSpec.Parser.ParseFrom(Payload))),
        _ when _fn is not null => InEachWindow(SplittableTransforms.For(kind, this, _fn)),
        _ when kind.StartsWith("combine_", StringComparison.Ordinal) => InEachWindow(CombineTransforms.For(kind, this)),
        _ => throw new NotSupportedException($"The scripted SDK cannot run {Transform.Spec.Urn}."),
    };

    private void RunDoFn(WindowedValue element)
    {
        var isStateful = _fn!.State.Count > 0 || _timerCodecs.Count > 0;
        var key = isStateful ? element.Value.Key() : null;
        _fn.Run(element.Value, new Invocation(this, element, key));
    }

    private Action<WindowedValue> SinkProcessor()
    {
        var codec = LoadPortCodec();
        return element => Bundle.Send(Id, family: null, codec, element);
    }

    private Codec LoadPortCodec() => Bundle.LoadCodec(RemoteGrpcPort.Parser.ParseFrom(Payload).CoderId);

    /// <summary>An exception passes up through every transform before this one, so only the first to see it is recorded.</summary>
    private void RecordFailedTransform(Exception failure) => failure.Data[FailedTransformKey] ??= Transform.UniqueName;

    private sealed record SideInputAccess(Codec ValueCodec, Codec WindowCodec, WindowFn WindowFn);
}
