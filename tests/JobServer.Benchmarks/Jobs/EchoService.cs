using Grpc.Core;
using JobServer.Protocol.Fn;
using Microsoft.Extensions.Hosting;

namespace JobServer.Benchmarks.Jobs;

/// <summary>
/// An ordinary gRPC service that sends each data message back, to give <see cref="Ceiling"/> a scale. It runs on the JIT, with generated
/// messages and Kestrel's default buffers, so the difference from the server is not that of any one of these.
/// </summary>
internal sealed class EchoService : BeamFnData.BeamFnDataBase
{
    /// <summary>The argument that makes this program the service, so that its processor time can be measured alone.</summary>
    public const string Command = "--serve-plain-grpc";

    public static async Task ServeAsync()
    {
        await using var host = await GrpcHost.StartAsync(new EchoService());
        Console.WriteLine($"Listening on {GrpcHost.AddressOf(host)}");
        await host.WaitForShutdownAsync();
    }

    public override async Task Data(
        IAsyncStreamReader<Elements> requestStream, IServerStreamWriter<Elements> responseStream, ServerCallContext context)
    {
        await foreach (var message in requestStream.ReadAllAsync())
        {
            await responseStream.WriteAsync(message);
        }
    }
}
