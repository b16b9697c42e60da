using Google.Protobuf.WellKnownTypes;
using Grpc.Core;
using JobServer.Protocol.Pipelines;

namespace JobServer.Harness.Tests;

/// <summary>What a harness can download, and what becomes of its log entries.</summary>
public class ArtifactAndLogTests
{
    [Fact]
    public async Task Dependencies_keep_their_order_roles_and_names_and_are_fetched_by_digest_under_any_role()
    {
        await using var fixture = await FnApiFixture.StartAsync(Sdk.Java);
        var large = RandomBytes(1, 9 << 20);
        fixture.Stage("z.jar", large);
        fixture.Stage("a.jar", []);
        var embedded = new EmbeddedFilePayload { Data = Text("inline") };
        var dependencies = fixture.Environment.Dependencies;
        dependencies.Add(new ArtifactInformation { TypeUrn = "beam:artifact:type:embedded:v1", TypePayload = embedded.ToByteString() });
        dependencies.Add(new ArtifactInformation { TypeUrn = "beam:artifact:type:pypi:v1", RoleUrn = "beam:artifact:type:npm:v1" });
        var (_, fake) = await fixture.ConnectAsync();

        var info = await fake.ProvisionAsync();
        var resolved = (await fake.Artifacts.ResolveArtifactsAsync(new() { Artifacts = { info.Dependencies } }, fake.Headers)).Replacements;
        Assert.Equal(fixture.Environment.Dependencies, resolved);
        var withAnotherRole = new ArtifactInformation(resolved[0]) { RoleUrn = "rewritten", RolePayload = ByteString.Empty };
        Assert.True(Enumerable.SequenceEqual(large, await fake.DownloadAsync(withAnotherRole)));
        Assert.Empty(await fake.DownloadAsync(resolved[1]));
        Assert.Equal(Bytes("inline"), await fake.DownloadAsync(resolved[2]));
        await AssertRefusedAsync(StatusCode.Unimplemented, fake.DownloadAsync(resolved[3]));
    }

    [Fact]
    public async Task The_path_of_an_artifact_is_never_opened()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        await File.WriteAllTextAsync(fixture.Folder["private"], "x");
        var (_, fake) = await fixture.ConnectAsync();
        foreach (var sha256 in new[] { "", "abc", "../private" })
        {
            var payload = new ArtifactFilePayload { Path = fixture.Folder["private"], Sha256 = sha256 };
            var artifact = new ArtifactInformation { TypeUrn = "beam:artifact:type:file:v1", TypePayload = payload.ToByteString() };
            await AssertRefusedAsync(StatusCode.NotFound, fake.DownloadAsync(artifact));
        }
    }

    [Theory]
    [InlineData(Severity.Unspecified, 3)]
    [InlineData(Severity.Debug, 4)]
    [InlineData(Severity.Warn, 2)]
    public async Task Logs_are_filtered_cut_and_cleared_of_the_worker_id(Severity level, int count)
    {
        await using var fixture = await FnApiFixture.StartAsync();
        fixture.Job.Harness.LogLevel = level;
        var (_, fake) = await fixture.ConnectAsync();

        // A boot program's stream comes and goes before the SDK's.
        var boot = fake.OpenLog();
        var debug = new LogEntry { Severity = Severity.Debug, Message = "debug" };
        var withoutSeverity = new LogEntry { Message = "no severity" };
        await boot.SendAsync(new() { LogEntries = { debug, withoutSeverity } });
        await boot.HalfCloseAsync();
        Assert.Null(await boot.TryNextAsync());
        var tooLong = new LogEntry { Severity = Severity.Warn, Message = new string('x', 1 << 20) };
        var withWorkerId = new LogEntry
        {
            Severity = Severity.Error,
            Message = $"I am {fake.Start.WorkerId}",
            Trace = "at line 1",
            TransformId = "t",
            Timestamp = new Timestamp { Seconds = 12, Nanos = 345_000_000 },
        };
        await fake.OpenLog().SendAsync(new() { LogEntries = { tooLong, withWorkerId } });

        await Eventually.TrueAsync(() => fixture.Logs.Any(line => line.Severity == Severity.Error));
        var lines = fixture.Logs.ToList();
        Assert.Equal(count, lines.Count);
        Assert.EndsWith("x [and 983,040 more characters]", lines[^2].Text);
        var redacted = new LogLine
        {
            Time = 12_345,
            Severity = Severity.Error,
            Text = "I am <worker id>\nat line 1",
            Source = "harness",
            TransformId = "t",
        };
        Assert.Equal(redacted, lines[^1]);
    }
}
