using System.Security.Cryptography;
using System.Text;
using Google.Protobuf;
using Grpc.Core;
using JobServer.Protocol.Jobs;
using JobServer.Protocol.Pipelines;
using JobServer.Testing;
using static JobServer.Tests.Server.Requests;
using static JobServer.Tests.Server.TestServer;

namespace JobServer.Tests.Server;

/// <summary>How artifacts are staged, stored and retrieved, with the quirks of each SDK.</summary>
public class ArtifactTests
{
    private static readonly Pipeline OneFile = Pipeline(Needing(FileArtifact("/a.jar")));

    [Fact]
    public async Task Go_and_Java_dial_the_staging_endpoint_and_it_closes_with_nothing_to_stage()
    {
        await using var server = await StartAsync();
        var client = new StagingClient();

        await client.StageAsync(await server.PrepareAsync(Pipeline(Docker())));

        Assert.Empty(client.Asked);
    }

    [Theory]
    [InlineData("localhost", "localhost")]
    [InlineData("jobs.test:9999", "jobs.test")]
    [InlineData("[::1]:8099", "[::1]")]
    public async Task A_client_stages_at_the_host_name_that_it_dialled(string authority, string host)
    {
        await using var server = await StartAsync();
        var channel = server.Dial(server.Host.Ports.Job.Address, new() { HttpHandler = new HostHeaderHandler(authority) });

        var prepared = await new JobService.JobServiceClient(channel).PrepareAsync(new() { Pipeline = Pipeline() });

        Assert.Equal($"{host}:{server.Host.Ports.Artifact.Port}", prepared.ArtifactStagingEndpoint.Url);
    }

    [Fact]
    public async Task Java_class_path_keeps_its_order_roles_and_names_with_one_request_outstanding()
    {
        await using var server = await StartAsync();
        var embedded = FileArtifact("unused", "m.jar");
        embedded.TypeUrn = "beam:artifact:type:embedded:v1";
        embedded.TypePayload = new EmbeddedFilePayload { Data = ByteString.CopyFromUtf8("middle") }.ToByteString();
        ArtifactInformation[] classPath = [FileArtifact("/z.jar"), embedded, FileArtifact("/a.jar")];
        var client = new StagingClient { Files = { ["/z.jar"] = "first", ["/a.jar"] = "last" }, ChunkLength = 2 };

        var (_, run) = await server.StartJobAsync(Pipeline(Needing(classPath)), client: client);

        Assert.Equal(["resolve", "/z.jar", "/a.jar"], client.Asked);
        Assert.Equal(["first", "middle", "last"], run.Dependencies().Select(run.ContentOf));
        Assert.Equal(classPath.Select(jar => jar.RoleUrn), run.Dependencies().Select(jar => jar.RoleUrn));
        Assert.Equal(classPath.Select(jar => jar.RolePayload), run.Dependencies().Select(jar => jar.RolePayload));
    }

    [Fact]
    public async Task Go_worker_binary_keeps_its_role_and_may_be_empty()
    {
        const string Role = "beam:artifact:role:go_worker_binary:v1";
        await using var server = await StartAsync();
        var pipeline = Pipeline(Needing(FileArtifact("/tmp/worker-1", role: Role)));

        var (_, run) = await server.StartJobAsync(pipeline, client: StagingClient.With("/tmp/worker-1", ""));

        var binary = Assert.Single(run.Dependencies());
        Assert.Equal(Role, binary.RoleUrn);
        Assert.Equal("", run.ContentOf(binary));
        Assert.Equal("worker-1", Path.GetFileName(FileOf(binary).Path));
    }

    [Fact]
    public async Task Go_boot_checks_the_hash_so_it_is_the_contents_own_in_lowercase_hex()
    {
        await using var server = await StartAsync();
        var pipeline = Pipeline(Needing(FileArtifact("/a", sha256: "STALE")));

        var (id, run) = await server.StartJobAsync(pipeline, client: StagingClient.With("/a", "abc"));
        run.End();

        Assert.Equal("ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad", FileOf(run.Dependencies()[0]).Sha256);
        Assert.Contains("changed after the pipeline was built", await server.OnlyMessageAsync(id));
    }

    [Fact]
    public async Task Go_tries_staging_again_after_it_broke_off()
    {
        await using var server = await StartAsync();
        var prepared = await server.PrepareAsync(OneFile);
        var breakingOff = new StagingClient
        {
            Files = { ["/a.jar"] = "whole" },
            ChunkLength = 1,
            AfterChunk = () => Task.FromResult(false),
        };
        await breakingOff.StageAsync(prepared);

        await StagingClient.With("/a.jar", "whole").StageAsync(prepared);

        var run = await server.Coordinators.RunOf(await server.RunAsync(prepared));
        Assert.Equal("whole", run.ContentOf(run.Dependencies()[0]));
    }

    [Fact]
    public async Task Python_urls_and_TypeScript_roles_become_files_and_the_client_resolves_them()
    {
        const string Url = "https://files.test/pkg.tgz?v=1";
        await using var server = await StartAsync();
        var deferred = new ArtifactInformation { TypeUrn = "beam:artifact:type:deferred:v1" };
        var package = new ArtifactInformation
        {
            TypeUrn = "beam:artifact:type:url:v1",
            TypePayload = new ArtifactUrlPayload { Url = Url }.ToByteString(),
            RoleUrn = "beam:artifact:type:npm_dep:v1",
            RolePayload = ByteString.CopyFromUtf8("left-pad"),
        };
        var client = new StagingClient
        {
            Files = { [Url] = "tar", ["/r"] = "numpy" },
            Resolve = _ => [package, FileArtifact("/r", "requirements.txt")],
        };

        var (_, run) = await server.StartJobAsync(Pipeline(Needing(deferred)), client: client);

        Assert.Equal(["tar", "numpy"], run.Dependencies().Select(run.ContentOf));
        var stagedPackage = run.Dependencies()[0];
        Assert.Equal("left-pad", stagedPackage.RolePayload.ToStringUtf8());
        Assert.Equal("pkg.tgz", Path.GetFileName(FileOf(stagedPackage).Path));
    }

    [Fact]
    public async Task Each_alternative_of_an_any_of_has_its_own_dependencies_and_a_shared_file_is_sent_once()
    {
        await using var server = await StartAsync();
        var client = new StagingClient { Files = { ["/a"] = "A", ["/b"] = "B" } };
        var anyOf = AnyOf(Needing(FileArtifact("/a")), Needing(FileArtifact("/b"), FileArtifact("/a", "again")));

        var (_, run) = await server.StartJobAsync(Pipeline(anyOf), client: client);

        var staged = AnyOfEnvironmentPayload.Parser.ParseFrom(run.Request.Spec.Plan.Environments["env0"].Payload);
        var contents = staged.Environments.Select(alternative => string.Concat(alternative.Dependencies.Select(run.ContentOf)));
        Assert.Equal(["A", "BA"], contents);
        Assert.Equal(["resolve", "/a", "resolve", "/b"], client.Asked);
    }

    [Theory]
    [InlineData("true", 0)]
    [InlineData("False", 1)]
    public async Task Jobs_share_a_file_until_the_last_of_them_ends(string clean, int filesLeft)
    {
        await using var server = await StartAsync("--clean-artifacts-per-job", clean);
        var first = await server.StartJobAsync(OneFile, client: StagingClient.With("/a.jar", "same"));
        var second = await server.StartJobAsync(OneFile, client: StagingClient.With("/a.jar", "same"));

        first.Run.End();
        await server.EndOfAsync(first.Id);
        Assert.Equal("same", File.ReadAllText(Assert.Single(server.StagedFiles)));

        second.Run.Fail("no");
        await server.EndOfAsync(second.Id);
        Assert.Equal(filesLeft, server.StagedFiles.Length);
    }

    [Fact]
    public async Task Servers_that_share_an_artifacts_folder_leave_each_others_files_alone()
    {
        using var shared = new TempFolder();
        File.WriteAllText(shared["mine.txt"], "a user's own");
        await using (var server = await StartAsync($"--artifacts-dir={shared.Path}"))
        {
            var (_, run) = await server.StartJobAsync(OneFile, client: StagingClient.With("/a.jar", "kept"));

            var otherServer = await StartAsync($"--artifacts-dir={shared.Path}");
            await otherServer.DisposeAsync();

            Assert.Equal("kept", run.ContentOf(run.Dependencies()[0]));
        }

        Assert.Equal([shared["mine.txt"]], Directory.GetFileSystemEntries(shared.Path));
    }

    [Fact]
    public async Task A_client_that_vanishes_in_mid_staging_leaves_no_file_and_its_job_cannot_run()
    {
        await using var server = await StartAsync();
        var prepared = await server.PrepareAsync(OneFile);
        var client = new StagingClient
        {
            Files = { ["/a.jar"] = "half and half" },
            ChunkLength = 4,
            AfterChunk = async () =>
            {
                await server.WaitForPartialArtifactAsync();
                return false;
            },
        };

        await client.StageAsync(prepared);
        await server.WaitForLogAsync("Staging failed");

        Assert.Empty(server.StagedFiles);
        var refusal = await RefusedAsync(StatusCode.FailedPrecondition, () => server.RunAsync(prepared));
        Assert.Contains("went away, or fell silent, while it was sending the artifact a.jar", refusal);
    }

    [Fact]
    public async Task Staging_needs_the_token_of_a_prepared_job()
    {
        await using var server = await StartAsync();
        var prepared = await server.PrepareAsync(OneFile);
        prepared.StagingSessionToken = prepared.PreparationId;

        await RefusedAsync(StatusCode.NotFound, () => new StagingClient().StageAsync(prepared));
    }

    [Theory]
    [InlineData("../../outside")]
    [InlineData("/etc/outside")]
    [InlineData("lib/..\\..\\outside")]
    public async Task An_artifact_name_cannot_leave_its_folder(string name)
    {
        await using var server = await StartAsync();

        var declaringIt = Pipeline(AnyOf(Needing(FileArtifact("/a", name))));
        var atPrepare = await RefusedAsync(StatusCode.InvalidArgument, () => server.PrepareAsync(declaringIt));
        Assert.Contains("leaves its folder", atPrepare);

        var resolvingToIt = new StagingClient { Resolve = _ => [FileArtifact("/a", name)] };
        var atStaging = await RefusedAsync(StatusCode.InvalidArgument, () => server.SubmitAsync(OneFile, client: resolvingToIt));
        Assert.Contains("leaves its folder", atStaging);
    }

    [Fact]
    public async Task Go_boot_rewrites_the_role_so_retrieval_goes_by_the_type_payload_and_only_for_the_jobs_own_token()
    {
        await using var server = await StartAsync();
        var content = string.Concat(Enumerable.Range(0, 50_000));
        var prepared = await server.PrepareAsync(OneFile);
        await StagingClient.With("/a.jar", content).StageAsync(prepared);
        var id = await server.RunAsync(prepared);

        var retrieval = new ArtifactRetrievalService.ArtifactRetrievalServiceClient(server.Dial(prepared.ArtifactStagingEndpoint.Url));
        var pipeline = (await server.Jobs.GetPipelineAsync(new() { JobId = id })).Pipeline;
        var dependencies = pipeline.Components.Environments["env0"].Dependencies;
        var resolved = await retrieval.ResolveArtifactsAsync(new() { Artifacts = { dependencies } });
        var artifact = Assert.Single(resolved.Replacements);
        artifact.RoleUrn = "rewritten";
        artifact.RolePayload = ByteString.Empty;

        var token = prepared.StagingSessionToken;
        Assert.Equal(content, await RetrieveAsync(retrieval, artifact, token));
        await RefusedAsync(StatusCode.PermissionDenied, () => RetrieveAsync(retrieval, artifact, ""));
        await RefusedAsync(StatusCode.NotFound, () => RetrieveAsync(retrieval, FileArtifact(server.Host.Data.HistoryFile), token));

        // Another job that declares the same hash gets what it uploads, and no more.
        var hash = Convert.ToHexStringLower(SHA256.HashData(Encoding.UTF8.GetBytes(content)));
        var other = await server.PrepareAsync(Pipeline(Needing(FileArtifact("/guess", sha256: hash))));
        await StagingClient.With("/guess", "").StageAsync(other);
        await RefusedAsync(StatusCode.NotFound, () => RetrieveAsync(retrieval, artifact, other.StagingSessionToken));
    }

    private static async Task<string> RetrieveAsync(
        ArtifactRetrievalService.ArtifactRetrievalServiceClient retrieval, ArtifactInformation artifact, string token)
    {
        using var call = retrieval.GetArtifact(new() { Artifact = artifact }, new Metadata { { "staging_token", token } });
        var chunks = await call.ResponseStream.ReadAllAsync().ToListAsync();
        return string.Concat(chunks.Select(chunk => chunk.Data.ToStringUtf8()));
    }

    /// <summary>Changes only the Host header. The connection still goes to the test's own server.</summary>
    private sealed class HostHeaderHandler(string authority) : DelegatingHandler(new SocketsHttpHandler { UseProxy = false })
    {
        protected override Task<HttpResponseMessage> SendAsync(HttpRequestMessage request, CancellationToken cancellationToken)
        {
            request.Headers.Host = authority;
            return base.SendAsync(request, cancellationToken);
        }
    }
}
