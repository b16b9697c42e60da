using System.Collections;
using System.Collections.Concurrent;
using System.Reflection;
using System.Runtime.CompilerServices;

namespace JobServer.Testing.Sdk;

/// <summary>
/// Takes apart and builds values whose types the harness learns only from a descriptor's coders. A KV is a boxed two-item tuple, and
/// an iterable is an <see cref="IEnumerable{T}"/>. They must have their exact types, because DoFns cast to them.
/// </summary>
internal static class Boxed
{
    private static readonly ConcurrentDictionary<Type, ConstructorInvoker> PairConstructors = new();
    private static readonly ConcurrentDictionary<Type, Func<IEnumerable, object>> Casts = new();

    public static object Pair(Type pairType, object key, object value)
    {
        var constructor = PairConstructors.GetOrAdd(pairType, type => ConstructorInvoker.Create(type.GetConstructors()[0]));
        return constructor.Invoke(key, value);
    }

    /// <summary>A function that lazily views boxed items as an <see cref="IEnumerable{T}"/> of this type.</summary>
    public static Func<IEnumerable, object> CastTo(Type itemType) => Casts.GetOrAdd(itemType, type =>
    {
        var cast = typeof(Enumerable).GetMethod(nameof(Enumerable.Cast))!.MakeGenericMethod(type);
        return cast.CreateDelegate<Func<IEnumerable, object>>();
    });

    public static object Key(this object pair) => ((ITuple)pair)[0]!;

    public static object Value(this object pair) => ((ITuple)pair)[1]!;

    public static IEnumerable<object> Items(this object iterable) => ((IEnumerable)iterable).Cast<object>();
}
