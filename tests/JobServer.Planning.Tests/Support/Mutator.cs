using System.Collections;
using Google.Protobuf.Reflection;

namespace JobServer.Planning.Tests.Support;

/// <summary>Damages a pipeline field by field, payloads too. New strings come from the pipeline, so that many ids and URNs still mean something.</summary>
public sealed class Mutator(Random random)
{
    private readonly List<Action> _changes = [];
    private readonly Dictionary<string, List<string>> _strings = [];

    public Pipeline Mutate(Pipeline original)
    {
        var pipeline = original.Clone();
        _changes.Clear();
        _strings.Clear();
        Visit(pipeline, () => { });
        for (var i = random.Next(1, 4); i > 0; i--)
        {
            _changes[random.Next(_changes.Count)]();
        }

        return pipeline;
    }

    private void Visit(IMessage message, Action save)
    {
        foreach (var field in message.Descriptor.Fields.InFieldNumberOrder().Where(field => field.Name is not ("display_data" or "annotations" or "capabilities")))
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
                    Visit(field, item, changed => list.Insert(random.Next(list.Count + 1), changed), save);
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
                var kind = field.Name is "inputs" or "outputs" ? "collection" : field.Name.Contains("coder", StringComparison.Ordinal) ? "coder"
                    : field.Name == "urn" ? string.Join(':', text.Split(':').Take(2)) : field.Name;
                _strings.TryAdd(kind, []);
                var pool = _strings[kind];
                pool.Add(text);
                _changes.AddRange(Enumerable.Repeat(Both(() => set(pool[random.Next(pool.Count)]), save), 4));
                break;
            case ByteString { IsEmpty: false } bytes:
                Add(() => set(ByteString.CopyFrom(bytes.Span[..random.Next(bytes.Length)])), save);
                break;
            case Enum or int or long or bool:
                Add(() => set(value switch { Enum => Enum.ToObject(value.GetType(), random.Next(5)), int => -1, long => long.MinValue, _ => !(bool)value }), save);
                break;
        }
    }

    private void Add(Action change, Action save) => _changes.Add(Both(change, save));

    private static Action Both(Action change, Action save) => change + save;
}
