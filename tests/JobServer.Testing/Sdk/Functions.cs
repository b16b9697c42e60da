using System.Collections.Concurrent;
using System.Reflection;
using System.Text.Json;
using Google.Protobuf;
using JobServer.Protocol.Pipelines;

namespace JobServer.Testing.Sdk;

/// <summary>
/// Puts functions into a pipeline and gets them back in a harness, which real SDKs do by serializing code. A lambda is sent as its key
/// in a table of this process. A function of the <see cref="Library"/> is sent as the call that made it, which any process can repeat.
/// </summary>
internal static class Functions
{
    private const string LambdaUrn = "scripted:fn:lambda:v1";
    private const string LibraryUrn = "scripted:fn:library:v1";

    private static readonly ConcurrentDictionary<string, object> Lambdas = new();

    /// <summary>Describes a function that only this process can load.</summary>
    public static FunctionSpec Register(object function)
    {
        var key = Guid.NewGuid().ToString("N");
        Lambdas[key] = function;
        return new FunctionSpec { Urn = LambdaUrn, Payload = ByteString.CopyFromUtf8(key) };
    }

    /// <summary>Describes the function that a static method of <see cref="Library"/> returns for these arguments.</summary>
    public static FunctionSpec Call(string method, Type[] typeArguments, object[] arguments)
    {
        var typeNames = typeArguments.Select(type => type.AssemblyQualifiedName!);
        var argumentsAsJson = arguments.Select(argument => JsonSerializer.Serialize(argument, Codecs.Json));
        var call = new LibraryCall(method, [.. typeNames], [.. argumentsAsJson]);
        return new FunctionSpec { Urn = LibraryUrn, Payload = ByteString.CopyFromUtf8(JsonSerializer.Serialize(call)) };
    }

    public static T Load<T>(FunctionSpec spec)
    {
        if (spec.Urn != LambdaUrn)
        {
            return (T)Repeat(JsonSerializer.Deserialize<LibraryCall>(spec.Payload.Span)!);
        }

        if (!Lambdas.TryGetValue(spec.Payload.ToStringUtf8(), out var function))
        {
            throw new InvalidOperationException("A lambda runs only in the process that built the pipeline. In another, use the Library.");
        }

        return (T)function;
    }

    private static object Repeat(LibraryCall call)
    {
        var method = typeof(Library).GetMethod(call.Method, BindingFlags.Static | BindingFlags.Public | BindingFlags.NonPublic)!;
        if (call.Types.Length > 0)
        {
            var typeArguments = call.Types.Select(name => Type.GetType(name, throwOnError: true)!);
            method = method.MakeGenericMethod([.. typeArguments]);
        }

        var arguments = method.GetParameters()
            .Zip(call.Arguments, (parameter, json) => JsonSerializer.Deserialize(json, parameter.ParameterType, Codecs.Json));
        return method.Invoke(obj: null, [.. arguments])!;
    }

    private sealed record LibraryCall(string Method, string[] Types, string[] Arguments);
}
