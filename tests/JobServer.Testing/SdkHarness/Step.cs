using Google.Protobuf;
using JobServer.Protocol.Fn;
using JobServer.Protocol.Pipelines;
using JobServer.Testing.Sdk;

namespace JobServer.Testing.SdkHarness;

/// <summary>One transform of a running bundle.</summary>
internal sealed class Step
{
    private readonly Dictionary<string, Codec> _timerCodecs = [];
    private readonly Dictionary<string, (Codec Codec, WindowFn Mapping)> _sides = [];
    private readonly Action<WindowedValue> _process;
    private readonly DoFn? _fn;

    public Step(Bundle bundle, string id, PTransform transform)
    {
        (Bundle, Id, Transform) = (bundle, id, transform);
        var kind = transform.Spec.Urn.Split(':')[2];
        if (transform.Subtransforms.Count > 0)
        {
            throw new NotSupportedException($"{transform.UniqueName} has subtransforms, which a descriptor may not.");
        }

        if (kind == "pardo" || kind.StartsWith("sdf_", StringComparison.Ordinal))
        {
            var payload = ParDoPayload.Parser.ParseFrom(transform.Spec.Payload);
            _fn = Functions.Load<DoFn>(payload.DoFn);
            _timerCodecs = payload.TimerFamilySpecs.ToDictionary(family => family.Key, family => bundle.Codec(family.Value.TimerFamilyCoderId));
            _sides = payload.SideInputs.ToDictionary(side => side.Key, side => (bundle.CodecOf(transform.Inputs[side.Key]), Mapping(side.Value.WindowMappingFn)));
        }

        MainInputs = [.. transform.Inputs.Where(input => !_sides.ContainsKey(input.Key))];
        Input = kind == "source" ? PortCodec() : bundle.CodecOf(MainInputs[0].Value);
        _process = kind switch
        {
            "source" or "flatten" => element => Emit(element),
            "sink" => Sink(),
            "pardo" => InEachWindow(element => _fn!.Run(element.Value, new(this, element, _fn.State.Count + _timerCodecs.Count > 0 ? element.Value.Key() : null))),
            "window_into" => WindowSteps.Assign(this, Windowing.Load(WindowIntoPayload.Parser.ParseFrom(transform.Spec.Payload).WindowFn)),
            "map_windows" => WindowSteps.Map(this, Mapping(FunctionSpec.Parser.ParseFrom(transform.Spec.Payload))),
            "merge_windows" => WindowSteps.Merge(this, Windowing.Load(FunctionSpec.Parser.ParseFrom(transform.Spec.Payload))),
            _ when _fn is not null => InEachWindow(SplittableSteps.For(kind, this, _fn)),
            _ when kind.StartsWith("combine_", StringComparison.Ordinal) => InEachWindow(CombineSteps.For(kind, this)),
            _ => throw new NotSupportedException($"The scripted SDK cannot run {transform.Spec.Urn}."),
        };
    }

    public Bundle Bundle { get; }

    public string Id { get; }

    public PTransform Transform { get; }

    public IReadOnlyList<KeyValuePair<string, string>> MainInputs { get; }

    /// <summary>The windowed coder of the main input, or of a source's port.</summary>
    public Codec Input { get; }

    public IEnumerable<string> TimerFamilies => _timerCodecs.Keys;

    /// <summary>Emits what the step has held back.</summary>
    public Action? Finish { get; set; }

    public void Process(WindowedValue element)
    {
        try
        {
            _process(element);
        }
        catch (Exception error) when (Blame(error))
        {
            throw;
        }
    }

    public void Fire(string family, ByteString timers)
    {
        try
        {
            foreach (var timer in _timerCodecs[family].DecodeAll(timers).Cast<TimerValue>())
            {
                _fn!.Fire(new(this, new(timer.Key, timer.Hold, [timer.Window], timer.Pane), timer.Key, timer, family), family == DoFn.ExpiryFamily);
            }
        }
        catch (Exception error) when (Blame(error))
        {
            throw;
        }
    }

    public void Emit(WindowedValue element, string? tag = null)
    {
        var outputs = Transform.Outputs;
        if (outputs.TryGetValue(tag ?? "out", out var collection))
        {
            Bundle.Deliver(collection, element);
        }
        else if (tag is null && outputs.Count == 1)
        {
            Bundle.Deliver(outputs.Values.First(), element);
        }
    }

    public void SetTimer(string family, TimerValue timer) => Bundle.Send(Id, family, _timerCodecs[family], timer);

    public Codec SideCodec(string side) => _sides[side].Codec.Parts[0];

    public ByteString SideWindow(string side, TimeWindow main) => _sides[side].Codec.Parts[1].Encode(_sides[side].Mapping.Map(main));

    private static WindowFn Mapping(FunctionSpec mapping) => Windowing.Load(FunctionSpec.Parser.ParseFrom(mapping.Payload));

    private static Action<WindowedValue> InEachWindow(Action<WindowedValue> process) => element =>
    {
        foreach (var single in element.Explode())
        {
            process(single);
        }
    };

    /// <summary>As an exception filter, notes the innermost step and catches nothing.</summary>
    private bool Blame(Exception error)
    {
        error.Data[nameof(Step)] ??= Transform.UniqueName;
        return false;
    }

    private Codec PortCodec() => Bundle.Codec(RemoteGrpcPort.Parser.ParseFrom(Transform.Spec.Payload).CoderId);

    private Action<WindowedValue> Sink()
    {
        var codec = PortCodec();
        return element => Bundle.Send(Id, null, codec, element);
    }
}
