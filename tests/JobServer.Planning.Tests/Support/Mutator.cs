using System.Collections;
using CsCheck;
using Google.Protobuf.Reflection;

namespace JobServer.Planning.Tests.Support;

/// <summary>
/// Picks one of the changes that a pipeline allows, and what it changes to. Both wrap around, so any mutation fits any
/// pipeline.
/// </summary>
public sealed record Mutation(int Change, int Choice)
{
    public static Gen<Mutation> Any { get; } =
        Gen.Select(Gen.Int[0, 1 << 20], Gen.Int[0, 1 << 20], (change, choice) => new Mutation(change, choice));
}

/// <summary>
/// Damages a pipeline field by field, payloads too. New strings come from the pipeline, so that many ids and URNs still mean
/// something.
/// </summary>
public sealed class Mutator
{
    private readonly List<Action> _changes = [];
    private readonly Dictionary<string, List<string>> _strings = [];
    private int _choice;

    public Pipeline Mutate(Pipeline original, IEnumerable<Mutation> mutations)
    {
        var pipeline = original.Clone();
        _changes.Clear();
        _strings.Clear();
        Visit(pipeline, () => { });
        foreach (var mutation in mutations)
        {
            _choice = mutation.Choice;
            _changes[mutation.Change % _changes.Count]();
        }

        return pipeline;
    }

    private void Visit(IMessage message, Action save)
    {
        var fields = message.Descriptor.Fields.InFieldNumberOrder();
        foreach (var field in fields.Where(field => field.Name is not ("display_data" or "annotations" or "capabilities")))
        {
            var value = field.Accessor.GetValue(message);
            if (value is IDictionary map)
            {
                foreach (var key in map.Keys.Cast<object>().ToList())
                {
                    Add(() => map.Remove(key), save);
                    var entry = map[key]!;
                    Add(() => map[$"{key}2"] = entry, save);
                    Visit(field, entry, changed => map[key] = changed, save);
                }
            }
            else if (value is IList list)
            {
                foreach (var item in list.Cast<object>().ToList())
                {
                    Add(() => list.Remove(item), save);
                    Visit(field, item, changed => list.Insert(Choose(list.Count + 1), changed), save);
                }
            }
            else if (value is not null)
            {
                Add(() => field.Accessor.Clear(message), save);
                Visit(field, value, changed => field.Accessor.SetValue(message, changed), save);
            }
        }

        if (message is FunctionSpec spec && PayloadOf(spec) is { } payload)
        {
            Visit(payload, () => spec.Payload = payload.ToByteString());
        }
    }

    private static IMessage? PayloadOf(FunctionSpec spec) => spec.Urn switch
    {
        "beam:transform:pardo:v1" => ParDoPayload.Parser.ParseFrom(spec.Payload),
        "beam:transform:combine_per_key:v1" => CombinePayload.Parser.ParseFrom(spec.Payload),
        "beam:transform:teststream:v1" => TestStreamPayload.Parser.ParseFrom(spec.Payload),
        _ => null,
    };

    private void Visit(FieldDescriptor field, object value, Action<object> set, Action save)
    {
        switch (value)
        {
            case IMessage message:
                Visit(message, save);
                break;
            case string text:
                var kind = field.Name is "inputs" or "outputs" ? "collection"
                    : field.Name.Contains("coder", StringComparison.Ordinal) ? "coder"
                    : field.Name == "urn" ? string.Join(':', text.Split(':').Take(2)) : field.Name;
                _strings.TryAdd(kind, []);
                var pool = _strings[kind];
                pool.Add(text);
                _changes.AddRange(Enumerable.Repeat(Both(() => set(pool[Choose(pool.Count)]), save), 4));
                break;
            case ByteString { IsEmpty: false } bytes:
                Add(() => set(ByteString.CopyFrom(bytes.Span[..Choose(bytes.Length)])), save);
                break;
            case Enum or int or long or bool:
                Add(() => set(OtherThan(value)), save);
                break;
        }
    }

    private object OtherThan(object value) => value switch
    {
        Enum => Enum.ToObject(value.GetType(), Choose(5)),
        int => -1,
        long => long.MinValue,
        _ => !(bool)value,
    };

    private int Choose(int options) => _choice % options;

    private void Add(Action change, Action save) => _changes.Add(Both(change, save));

    private static Action Both(Action change, Action save) => change + save;
}
