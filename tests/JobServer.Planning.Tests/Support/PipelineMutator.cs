using System.Collections;
using CsCheck;
using Google.Protobuf.Reflection;

namespace JobServer.Planning.Tests.Support;

/// <summary>One piece of damage. Both numbers wrap around, so any mutation fits any pipeline.</summary>
/// <param name="Change">Picks one of the changes that the pipeline allows.</param>
/// <param name="Choice">Picks the new value, if that change has several.</param>
public sealed record Mutation(int Change, int Choice)
{
    private static readonly Gen<int> AnyIndex = Gen.Int[0, 1 << 20];

    public static Gen<Mutation> Any { get; } = Gen.Select(AnyIndex, AnyIndex, (change, choice) => new Mutation(change, choice));
}

/// <summary>
/// Damages a pipeline for the fuzz tests. It lists every possible change to a field, in the payloads too, and then applies the chosen
/// ones. A new string is taken from elsewhere in the pipeline, so that many ids and URNs still mean something.
/// </summary>
public sealed class PipelineMutator
{
    /// <summary>Ids and URNs hold the graph together, so a change to a string is listed this many times to make it likelier.</summary>
    private const int StringChangeWeight = 4;

    /// <summary>Most of Beam's enums have fewer values than this, so some of the new values are unknown ones.</summary>
    private const int EnumValueCount = 5;

    private readonly List<Action> _changes = [];
    private readonly Dictionary<string, List<string>> _stringsByRole = [];
    private int _choice;

    private PipelineMutator()
    {
    }

    /// <returns>A damaged copy.</returns>
    public static Pipeline Mutate(Pipeline original, IEnumerable<Mutation> mutations)
    {
        var pipeline = original.Clone();
        var mutator = new PipelineMutator();
        mutator.ListMessageChanges(pipeline, save: () => { });
        foreach (var mutation in mutations)
        {
            mutator.Apply(mutation);
        }

        return pipeline;
    }

    private static IMessage? ParsePayload(FunctionSpec spec) => spec.Urn switch
    {
        "beam:transform:pardo:v1" => ParDoPayload.Parser.ParseFrom(spec.Payload),
        "beam:transform:combine_per_key:v1" => CombinePayload.Parser.ParseFrom(spec.Payload),
        "beam:transform:teststream:v1" => TestStreamPayload.Parser.ParseFrom(spec.Payload),
        _ => null,
    };

    /// <summary>A string is replaced only by another with the same role: a coder's id by a coder's id, and so on.</summary>
    private static string RoleOf(FieldDescriptor field, string text)
    {
        if (field.Name is "inputs" or "outputs")
        {
            return "collection";
        }

        if (field.Name.Contains("coder", StringComparison.Ordinal))
        {
            return "coder";
        }

        // A URN's role is its start, such as "beam:transform".
        return field.Name == "urn" ? string.Join(':', text.Split(':').Take(2)) : field.Name;
    }

    private void Apply(Mutation mutation)
    {
        _choice = mutation.Choice;
        var change = _changes[mutation.Change % _changes.Count];
        change();
    }

    /// <param name="save">Runs after a change. If the message is inside a payload, it serializes that payload again.</param>
    private void ListMessageChanges(IMessage message, Action save)
    {
        foreach (var field in message.Descriptor.Fields.InFieldNumberOrder())
        {
            if (field.Name is not ("display_data" or "annotations" or "capabilities"))
            {
                ListFieldChanges(message, field, save);
            }
        }

        if (message is FunctionSpec spec && ParsePayload(spec) is { } payload)
        {
            ListMessageChanges(payload, save: () => spec.Payload = payload.ToByteString());
        }
    }

    private void ListFieldChanges(IMessage message, FieldDescriptor field, Action save)
    {
        var value = field.Accessor.GetValue(message);
        if (value is IDictionary map)
        {
            foreach (var key in map.Keys.Cast<object>().ToList())
            {
                var entry = map[key]!;
                AddChange(() => map.Remove(key), save);
                AddChange(() => map[$"{key}2"] = entry, save);
                ListValueChanges(field, entry, set: changed => map[key] = changed, save);
            }
        }
        else if (value is IList list)
        {
            foreach (var item in list.Cast<object>().ToList())
            {
                AddChange(() => list.Remove(item), save);
                ListValueChanges(field, item, set: changed => list.Insert(Choose(list.Count + 1), changed), save);
            }
        }
        else if (value is not null)
        {
            AddChange(() => field.Accessor.Clear(message), save);
            ListValueChanges(field, value, set: changed => field.Accessor.SetValue(message, changed), save);
        }
    }

    private void ListValueChanges(FieldDescriptor field, object value, Action<object> set, Action save)
    {
        switch (value)
        {
            case IMessage message:
                ListMessageChanges(message, save);
                break;
            case string text:
                ListStringChanges(RoleOf(field, text), text, set, save);
                break;
            case ByteString { IsEmpty: false } bytes:
                AddChange(() => set(ByteString.CopyFrom(bytes.Span[..Choose(bytes.Length)])), save);
                break;
            case Enum:
                AddChange(() => set(Enum.ToObject(value.GetType(), Choose(EnumValueCount))), save);
                break;
            case int:
                AddChange(() => set(-1), save);
                break;
            case long:
                AddChange(() => set(long.MinValue), save);
                break;
            case bool flag:
                AddChange(() => set(!flag), save);
                break;
        }
    }

    private void ListStringChanges(string role, string text, Action<object> set, Action save)
    {
        // The list is still growing. By the time that a change runs, it holds all of the pipeline's strings with this role.
        _stringsByRole.TryAdd(role, []);
        var candidates = _stringsByRole[role];
        candidates.Add(text);
        for (var i = 0; i < StringChangeWeight; i++)
        {
            AddChange(() => set(candidates[Choose(candidates.Count)]), save);
        }
    }

    private int Choose(int optionCount) => _choice % optionCount;

    private void AddChange(Action change, Action save) => _changes.Add(() =>
    {
        change();
        save();
    });
}
