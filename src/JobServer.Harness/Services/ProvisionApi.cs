using Google.Protobuf.WellKnownTypes;
using Grpc.Core;
using JobServer.Harness.Environments;
using JobServer.Protocol.Fn;
using JobServer.Protocol.Pipelines;

namespace JobServer.Harness.Services;

/// <summary>Beam's ProvisionService, which gives a boot program the job's options, its artifacts and the other services' address.</summary>
internal sealed class ProvisionApi : ProvisionService.ProvisionServiceBase
{
    /// <summary>The optional parts of the Fn API that a harness may use with this runner.</summary>
    public static IReadOnlyList<string> RunnerCapabilities { get; } =
    [
        "beam:protocol:monitoring_info_short_ids:v1",
        "beam:protocol:control_response_elements_embedding:v1",
        "beam:protocol:multimap_keys_values_side_input:v1",
    ];

    public override async Task<GetProvisionInfoResponse> GetProvisionInfo(GetProvisionInfoRequest request, ServerCallContext context)
    {
        var harness = AdmittedCall.HarnessOf(context);
        if (harness.Launcher is ExternalLauncher external)
        {
            await harness.Job.Registry.WorkerPoolTurns.WaitForTurnAsync(external.PoolAddress, harness);
        }

        harness.RecordStartupStep(StartupStep.Provisioned);
        var endpoint = new ApiServiceDescriptor { Url = harness.Launcher.Address };
        var info = new ProvisionInfo
        {
            PipelineOptions = harness.Job.Spec.Options ?? new Struct(),
            ControlEndpoint = endpoint,
            LoggingEndpoint = endpoint,
            ArtifactEndpoint = endpoint,
            Dependencies = { harness.Launcher.Environment.Dependencies },
            RunnerCapabilities = { RunnerCapabilities },
        };
        return new GetProvisionInfoResponse { Info = info };
    }
}
