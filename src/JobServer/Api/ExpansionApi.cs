using Grpc.Core;
using JobServer.Configuration;
using JobServer.Protocol.Expansion;

namespace JobServer.Api;

/// <summary>
/// Answers on the expansion port when the server has no <c>--expansion-jar</c>, and tells the user how to get an expansion service.
/// With a jar, <see cref="ExpansionProxy"/> takes these calls.
/// </summary>
internal sealed class ExpansionApi : ExpansionService.ExpansionServiceBase
{
    private static readonly string Advice =
        $"This job server has no Java expansion service. Start it with {Flags.ExpansionJar}=FILE, "
        + "where FILE is the expansion jar of your Beam version, "
        + "such as org.apache.beam:beam-sdks-java-io-expansion-service from Maven. "
        + "Or leave out the expansion service's address, and the SDK starts one of its own.";

    public override Task<ExpansionResponse> Expand(ExpansionRequest request, ServerCallContext context) =>
        Task.FromResult(new ExpansionResponse { Error = Advice });

    public override Task<DiscoverSchemaTransformResponse> DiscoverSchemaTransform(
        DiscoverSchemaTransformRequest request, ServerCallContext context)
    {
        // Clients do not read this response's error field, and would see only an empty list.
        throw ApiErrors.Create(StatusCode.FailedPrecondition, Advice);
    }
}
