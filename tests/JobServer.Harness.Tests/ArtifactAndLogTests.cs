using Google.Protobuf.WellKnownTypes;
using Grpc.Core;
using JobServer.Protocol.Pipelines;

namespace JobServer.Harness.Tests;

public class ArtifactAndLogTests
{
    [Fact]
    public async Task Dependencies_keep_their_order_roles_and_names_and_are_fetched_by_digest_under_any_role()
    {
        await using var rig = await Rig.StartAsync(Sdk.Java);
        var large = RandomBytes(1, 9 << 20);
        rig.Stage("z.jar", large);
        rig.Stage("a.jar", []);
        rig.Environment.Dependencies.Add(new ArtifactInformation { TypeUrn = "beam:artifact:type:embedded:v1", TypePayload = new EmbeddedFilePayload { Data = Text("inline") }.ToByteString() });
        rig.Environment.Dependencies.Add(new ArtifactInformation { TypeUrn = "beam:artifact:type:pypi:v1", RoleUrn = "beam:artifact:type:npm:v1" });
        var (_, fake) = await rig.ConnectAsync();

        var info = await fake.ProvisionAsync();
        var resolved = (await fake.Artifacts.ResolveArtifactsAsync(new() { Artifacts = { info.Dependencies } }, fake.Headers)).Replacements;
        Assert.Equal(rig.Environment.Dependencies, resolved);
        Assert.True(Enumerable.SequenceEqual(large, await fake.DownloadAsync(new(resolved[0]) { RoleUrn = "rewritten", RolePayload = ByteString.Empty })));
        Assert.Empty(await fake.DownloadAsync(resolved[1]));
        Assert.Equal(Bytes("inline"), await fake.DownloadAsync(resolved[2]));
        Assert.Equal(StatusCode.Unimplemented, (await Assert.ThrowsAsync<RpcException>(() => fake.DownloadAsync(resolved[3]))).StatusCode);
    }

    [Fact]
    public async Task The_path_of_an_artifact_is_never_opened()
    {
        await using var rig = await Rig.StartAsync();
        await File.WriteAllTextAsync(rig.Folder["private"], "x");
        var (_, fake) = await rig.ConnectAsync();
        foreach (var sha256 in new[] { "", "abc", "../private" })
        {
            var payload = new ArtifactFilePayload { Path = rig.Folder["private"], Sha256 = sha256 };
            var refusal = await Assert.ThrowsAsync<RpcException>(() => fake.DownloadAsync(new() { TypeUrn = "beam:artifact:type:file:v1", TypePayload = payload.ToByteString() }));
            Assert.Equal(StatusCode.NotFound, refusal.StatusCode);
        }
    }

    [Theory]
    [InlineData(Severity.Unspecified, 3)]
    [InlineData(Severity.Debug, 4)]
    [InlineData(Severity.Warn, 2)]
    public async Task Logs_are_filtered_cut_and_cleared_of_the_worker_id(Severity level, int count)
    {
        await using var rig = await Rig.StartAsync();
        rig.Job.Harness.LogLevel = level;
        var (_, fake) = await rig.ConnectAsync();

        // A boot program's stream comes and goes before the SDK's.
        var boot = fake.OpenLog();
        await boot.SendAsync(new() { LogEntries = { new LogEntry { Severity = Severity.Debug, Message = "debug" }, new LogEntry { Message = "no severity" } } });
        await boot.HalfCloseAsync();
        Assert.Null(await boot.TryNextAsync());
        var time = new Timestamp { Seconds = 12, Nanos = 345_000_000 };
        await fake.OpenLog().SendAsync(new()
        {
            LogEntries =
            {
                new LogEntry { Severity = Severity.Warn, Message = new string('x', 1 << 20) },
                new LogEntry { Severity = Severity.Error, Message = $"I am {fake.Start.WorkerId}", Trace = "at line 1", TransformId = "t", Timestamp = time },
            },
        });

        await Eventually.TrueAsync(() => rig.Logs.Any(line => line.Severity == Severity.Error));
        var lines = rig.Logs.ToList();
        Assert.Equal(count, lines.Count);
        Assert.EndsWith("x [and 983,040 more characters]", lines[^2].Text);
        Assert.Equal(new LogLine { Time = 12_345, Severity = Severity.Error, Text = "I am <worker id>\nat line 1", Source = "harness", TransformId = "t" }, lines[^1]);
    }
}
