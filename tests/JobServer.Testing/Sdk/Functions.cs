using System.Collections.Concurrent;
using System.Text.Json;
using Google.Protobuf;
using JobServer.Protocol.Pipelines;

namespace JobServer.Testing.Sdk;

/// <summary>Turns functions into specs and back. A lambda travels as a key to this process's table; a library function as its name and argument.</summary>
internal static class Functions
{
    private const string LambdaUrn = "scripted:fn:lambda:v1";
    private const string LibraryUrn = "scripted:fn:library:v1";
    private static readonly ConcurrentDictionary<string, object> Lambdas = new();

    public static FunctionSpec Register(object function)
    {
        var key = Guid.NewGuid().ToString("N");
        Lambdas[key] = function;
        return new FunctionSpec { Urn = LambdaUrn, Payload = ByteString.CopyFromUtf8(key) };
    }

    /// <summary>Names a call of a static method of <see cref="Library"/>.</summary>
    public static FunctionSpec Call(string method, Type[] types, object[] arguments) => new()
    {
        Urn = LibraryUrn,
        Payload = ByteString.CopyFromUtf8(JsonSerializer.Serialize(new LibraryCall(
            method, [.. types.Select(type => type.AssemblyQualifiedName!)], [.. arguments.Select(argument => JsonSerializer.Serialize(argument, Codecs.Json))]))),
    };

    public static T Load<T>(FunctionSpec spec)
    {
        if (spec.Urn == LambdaUrn)
        {
            return Lambdas.TryGetValue(spec.Payload.ToStringUtf8(), out var function)
                ? (T)function
                : throw new InvalidOperationException("A lambda runs only in the process that built the pipeline. In another, use the Library.");
        }

        var call = JsonSerializer.Deserialize<LibraryCall>(spec.Payload.Span)!;
        var method = typeof(Library).GetMethod(call.Method, System.Reflection.BindingFlags.Static | System.Reflection.BindingFlags.Public | System.Reflection.BindingFlags.NonPublic)!;
        method = call.Types.Length == 0 ? method : method.MakeGenericMethod([.. call.Types.Select(name => Type.GetType(name, throwOnError: true)!)]);
        return (T)method.Invoke(null, [.. method.GetParameters().Zip(call.Arguments, (parameter, json) => JsonSerializer.Deserialize(json, parameter.ParameterType, Codecs.Json))])!;
    }

    private sealed record LibraryCall(string Method, string[] Types, string[] Arguments);
}
