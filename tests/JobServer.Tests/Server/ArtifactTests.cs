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
        var jobs = new JobService.JobServiceClient(server.Dial(server.Host.Listeners.Job.Address, new() { HttpHandler = new Authority(authority) }));
        var prepared = await jobs.PrepareAsync(new() { Pipeline = Pipeline() });
        Assert.Equal($"{host}:{server.Host.Listeners.Artifact.Port}", prepared.ArtifactStagingEndpoint.Url);
    }

    [Fact]
    public async Task Java_class_path_keeps_its_order_roles_and_names_with_one_request_outstanding()
    {
        await using var server = await StartAsync();
        var embedded = FileArtifact("unused", "m.jar");
        (embedded.TypeUrn, embedded.TypePayload) = ("beam:artifact:type:embedded:v1", new EmbeddedFilePayload { Data = ByteString.CopyFromUtf8("middle") }.ToByteString());
        ArtifactInformation[] classPath = [FileArtifact("/z.jar"), embedded, FileArtifact("/a.jar")];
        var client = new StagingClient { Files = { ["/z.jar"] = "first", ["/a.jar"] = "last" }, ChunkLength = 2 };
        var (_, run) = await server.StartJobAsync(Pipeline(Needing(classPath)), client: client);

        Assert.Equal(["resolve", "/z.jar", "/a.jar"], client.Asked);
        Assert.Equal(["first", "middle", "last"], run.Dependencies().Select(run.ContentOf));
        Assert.Equal(classPath.Select(each => (each.RoleUrn, each.RolePayload)), run.Dependencies().Select(each => (each.RoleUrn, each.RolePayload)));
    }

    [Fact]
    public async Task Go_worker_binary_keeps_its_role_and_may_be_empty()
    {
        await using var server = await StartAsync();
        const string Role = "beam:artifact:role:go_worker_binary:v1";
        var (_, run) = await server.StartJobAsync(Pipeline(Needing(FileArtifact("/tmp/worker-1", role: Role))), client: new() { Files = { ["/tmp/worker-1"] = "" } });
        var binary = Assert.Single(run.Dependencies());
        Assert.Equal((Role, "", "worker-1"), (binary.RoleUrn, run.ContentOf(binary), Path.GetFileName(FileOf(binary).Path)));
    }

    [Fact]
    public async Task Go_boot_checks_the_hash_so_it_is_the_contents_own_in_lowercase_hex()
    {
        await using var server = await StartAsync();
        var (id, run) = await server.StartJobAsync(Pipeline(Needing(FileArtifact("/a", sha256: "STALE"))), client: new() { Files = { ["/a"] = "abc" } });
        Assert.Equal("ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad", FileOf(run.Dependencies()[0]).Sha256);
        run.End();
        Assert.Contains("changed after the pipeline was built", Assert.Single(await server.MessagesAsync(id)).MessageText);
    }

    [Fact]
    public async Task Go_tries_staging_again_after_it_broke_off()
    {
        await using var server = await StartAsync();
        var prepared = await server.PrepareAsync(OneFile);
        await new StagingClient { Files = { ["/a.jar"] = "whole" }, ChunkLength = 1, AfterChunk = () => Task.FromResult(false) }.StageAsync(prepared);
        await new StagingClient { Files = { ["/a.jar"] = "whole" } }.StageAsync(prepared);
        var run = await server.Backend.RunOf(await server.RunAsync(prepared));
        Assert.Equal("whole", run.ContentOf(run.Dependencies()[0]));
    }

    [Fact]
    public async Task Python_urls_and_TypeScript_roles_become_files_and_the_client_resolves_them()
    {
        await using var server = await StartAsync();
        const string Url = "https://files.test/pkg.tgz?v=1";
        var url = new ArtifactInformation
        {
            TypeUrn = "beam:artifact:type:url:v1",
            TypePayload = new ArtifactUrlPayload { Url = Url }.ToByteString(),
            RoleUrn = "beam:artifact:type:npm_dep:v1",
            RolePayload = ByteString.CopyFromUtf8("left-pad"),
        };
        var client = new StagingClient { Files = { [Url] = "tar", ["/r"] = "numpy" }, Resolve = _ => [url, FileArtifact("/r", "requirements.txt")] };
        var (_, run) = await server.StartJobAsync(Pipeline(Needing(new ArtifactInformation { TypeUrn = "beam:artifact:type:deferred:v1" })), client: client);
        Assert.Equal(["tar", "numpy"], run.Dependencies().Select(run.ContentOf));
        Assert.Equal(("left-pad", "pkg.tgz"), (run.Dependencies()[0].RolePayload.ToStringUtf8(), Path.GetFileName(FileOf(run.Dependencies()[0]).Path)));
    }

    [Fact]
    public async Task Each_alternative_of_an_any_of_has_its_own_dependencies_and_a_shared_file_is_sent_once()
    {
        await using var server = await StartAsync();
        var client = new StagingClient { Files = { ["/a"] = "A", ["/b"] = "B" } };
        var anyOf = AnyOf(Needing(FileArtifact("/a")), Needing(FileArtifact("/b"), FileArtifact("/a", "again")));
        var (_, run) = await server.StartJobAsync(Pipeline(anyOf), client: client);
        var alternatives = AnyOfEnvironmentPayload.Parser.ParseFrom(run.Definition.Spec.Plan.Environments["env0"].Payload).Environments;
        Assert.Equal(["A", "BA"], alternatives.Select(each => string.Concat(each.Dependencies.Select(run.ContentOf))));
        Assert.Equal(["resolve", "/a", "resolve", "/b"], client.Asked);
    }

    [Theory]
    [InlineData("true", 0)]
    [InlineData("False", 1)]
    public async Task Jobs_share_a_file_until_the_last_of_them_ends(string clean, int left)
    {
        await using var server = await StartAsync("--clean-artifacts-per-job", clean);
        var (first, one) = await server.StartJobAsync(OneFile, client: new() { Files = { ["/a.jar"] = "same" } });
        var (second, two) = await server.StartJobAsync(OneFile, client: new() { Files = { ["/a.jar"] = "same" } });
        one.End();
        await server.EndOfAsync(first);
        Assert.Equal("same", File.ReadAllText(Assert.Single(server.StagedFiles)));
        two.Fail("no");
        await server.EndOfAsync(second);
        Assert.Equal(left, server.StagedFiles.Length);
    }

    [Fact]
    public async Task Servers_that_share_an_artifacts_folder_leave_each_others_files_alone()
    {
        using var shared = new TempFolder();
        File.WriteAllText(shared["mine.txt"], "a user's own");
        await using (var server = await StartAsync($"--artifacts-dir={shared.Path}"))
        {
            var (_, run) = await server.StartJobAsync(OneFile, client: new() { Files = { ["/a.jar"] = "kept" } });
            await (await StartAsync($"--artifacts-dir={shared.Path}")).DisposeAsync();
            Assert.Equal("kept", run.ContentOf(run.Dependencies()[0]));
        }

        Assert.Equal([shared["mine.txt"]], Directory.GetFileSystemEntries(shared.Path));
    }

    [Fact]
    public async Task A_client_that_vanishes_in_mid_staging_leaves_no_file_and_its_job_cannot_run()
    {
        await using var server = await StartAsync();
        var prepared = await server.PrepareAsync(OneFile);
        async Task<bool> VanishOnceOnDisk()
        {
            await Eventually.TrueAsync(() => server.StagedFiles is [var part] && new FileInfo(part).Length > 0);
            return false;
        }

        await new StagingClient { Files = { ["/a.jar"] = "half and half" }, ChunkLength = 4, AfterChunk = VanishOnceOnDisk }.StageAsync(prepared);
        await Eventually.TrueAsync(() => server.Log.Text.Contains("Staging failed"));
        Assert.Empty(server.StagedFiles);
        Assert.Contains("went away, or fell silent, while it was sending the artifact a.jar", await RefusedAsync(StatusCode.FailedPrecondition, () => server.RunAsync(prepared)));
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
        var declared = Pipeline(AnyOf(Needing(FileArtifact("/a", name))));
        Assert.Contains("leaves its folder", await RefusedAsync(StatusCode.InvalidArgument, () => server.PrepareAsync(declared)));
        var resolving = new StagingClient { Resolve = _ => [FileArtifact("/a", name)] };
        Assert.Contains("leaves its folder", await RefusedAsync(StatusCode.InvalidArgument, () => server.SubmitAsync(OneFile, client: resolving)));
    }

    [Fact]
    public async Task Go_boot_rewrites_the_role_so_retrieval_goes_by_the_type_payload_and_only_for_the_jobs_own_token()
    {
        await using var server = await StartAsync();
        var content = string.Concat(Enumerable.Range(0, 50_000));
        var prepared = await server.PrepareAsync(OneFile);
        await new StagingClient { Files = { ["/a.jar"] = content } }.StageAsync(prepared);
        var pipeline = (await server.Jobs.GetPipelineAsync(new() { JobId = await server.RunAsync(prepared) })).Pipeline;
        var retrieval = new ArtifactRetrievalService.ArtifactRetrievalServiceClient(server.Dial(prepared.ArtifactStagingEndpoint.Url));
        var artifact = Assert.Single((await retrieval.ResolveArtifactsAsync(new() { Artifacts = { pipeline.Components.Environments["env0"].Dependencies } })).Replacements);
        (artifact.RoleUrn, artifact.RolePayload) = ("rewritten", ByteString.Empty);
        async Task<string> GetAsync(ArtifactInformation wanted, string token)
        {
            using var call = retrieval.GetArtifact(new() { Artifact = wanted }, new Metadata { { "staging_token", token } });
            return string.Concat(await call.ResponseStream.ReadAllAsync().Select(chunk => chunk.Data.ToStringUtf8()).ToListAsync());
        }

        Assert.Equal(content, await GetAsync(artifact, prepared.StagingSessionToken));
        await RefusedAsync(StatusCode.PermissionDenied, () => GetAsync(artifact, ""));
        await RefusedAsync(StatusCode.NotFound, () => GetAsync(FileArtifact(server.Host.Data.History), prepared.StagingSessionToken));

        // Another job that declares the same hash gets what it uploads, and no more.
        var hash = Convert.ToHexStringLower(SHA256.HashData(Encoding.UTF8.GetBytes(content)));
        var other = await server.PrepareAsync(Pipeline(Needing(FileArtifact("/guess", sha256: hash))));
        await new StagingClient { Files = { ["/guess"] = "" } }.StageAsync(other);
        await RefusedAsync(StatusCode.NotFound, () => GetAsync(artifact, other.StagingSessionToken));
    }

    private sealed class Authority(string authority) : DelegatingHandler(new SocketsHttpHandler { UseProxy = false })
    {
        // Only the header changes. The connection still goes to the test's own server.
        protected override Task<HttpResponseMessage> SendAsync(HttpRequestMessage request, CancellationToken cancellationToken)
        {
            request.Headers.Host = authority;
            return base.SendAsync(request, cancellationToken);
        }
    }
}
