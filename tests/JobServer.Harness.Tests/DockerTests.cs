namespace JobServer.Harness.Tests;

/// <summary>DOCKER against a script that plays <c>docker</c>. As with the real one, a container outlives the client that ran it.</summary>
public class DockerTests
{
    private const string Image = "example/sdk:1";

    [Fact]
    public async Task An_image_is_pulled_once_and_run_with_the_operators_mounts_and_options_and_its_containers_are_removed()
    {
        await using var rig = await StartAsync(pull: "echo 'pull access denied' >&2; exit 1");
        rig.Job.Harness.DockerMounts.Add(["type=bind,src=/data,dst=/data", "/a b:/c:ro"]);
        rig.Job.Harness.DockerRunOptions.Add("--memory=2g");
        rig.Job.Harness.SemiPersistDir = rig.Folder["persist"];
        rig.Stage("wheel", [1, 2, 3]);
        await AssertCopiesAsync(await rig.LeaseAsync());
        await AssertCopiesAsync(await rig.LeaseAsync());
        var containers = Containers(rig);
        await rig.Pool.DisposeAsync();

        var calls = await rig.LinesAsync("calls");
        Assert.Equal($"pull|{Image}|", calls[0]);
        Assert.All(calls[1..3], run => Assert.Matches(
            @"^run\|--name=beam-harness-\w+\|--label=beam.job-id=job-1\|--rm\|--network=host\|--mount=type=bind,src=/data,dst=/data\|--volume=/a b:/c:ro\|--memory=2g\|"
            + $@"{Image}\|--id=\w+\|--provision_endpoint={rig.Server.Address}\|--semi_persist_dir={rig.Folder["persist"]}\|$",
            run));
        Assert.Equal(containers.Keys.Select(name => $"rm|--force|--volumes|{name}|").Order(), calls[3..].Order());
        await Eventually.TrueAsync(() => !containers.Values.Any(IsRunning));
    }

    [Fact]
    public async Task A_retained_container_is_stopped_but_kept_and_the_operator_may_choose_the_network()
    {
        await using var rig = await StartAsync();
        rig.Job.Harness.RetainDockerContainers = true;
        rig.Job.Harness.DockerRunOptions.Add("--network=beam");
        await rig.LeaseAsync();
        await rig.Pool.DisposeAsync();

        var calls = await rig.LinesAsync("calls");
        Assert.Matches($@"job-1\|--network=beam\|{Image}\|--id=\w+\|--provision_endpoint=[^|]+\|$", calls[1]);
        Assert.Equal([$"kill|{Containers(rig).Keys.Single()}|"], calls[2..]);
    }

    [Fact]
    public async Task A_slow_pull_is_reported_and_does_not_count_towards_the_deadline()
    {
        await using var rig = await StartAsync(pull: "echo 'layer 3 of 9'; until [ -e pulled ]; do sleep 0.02; done");
        var lease = rig.LeaseAsync();
        await rig.AdvanceUntilAsync(() => rig.Logs.Any(line => line.Text.Contains("Still pulling") && line.Text.Contains("layer 3 of 9")), 600);
        await File.WriteAllTextAsync(rig.Folder["pulled"], "");
        await AssertCopiesAsync(await lease);
    }

    [Fact]
    public async Task Disposing_the_pool_ends_a_pull()
    {
        await using var rig = await StartAsync(pull: "echo $$ > pid; sleep 600");
        var lease = rig.LeaseAsync();
        var pid = (await rig.LinesAsync("pid"))[0];
        await rig.Pool.DisposeAsync();
        await Assert.ThrowsAnyAsync<OperationCanceledException>(() => lease);
        Assert.False(IsRunning(pid));
    }

    [Fact]
    public async Task A_container_that_cannot_start_fails_with_dockers_words()
    {
        await using var rig = await StartAsync();
        rig.Environment = Scripted.Docker("example/absent");
        Assert.Matches("(?s)image 'example/absent'.*status 125.*Unable to find image", await FailsAsync(Kind.Fatal, rig.LeaseAsync()));
    }

    [Fact]
    public async Task Without_docker_the_message_says_what_to_do()
    {
        await using var rig = await StartAsync();
        rig.Job.Harness.DockerCommand = rig.Folder["absent"];
        Assert.Matches("(?s)absent.*--docker-command.*LOOPBACK", await FailsAsync(Kind.Fatal, rig.LeaseAsync()));
    }

    [Fact]
    public async Task Docker_Desktop_reaches_this_machine_by_a_name_of_its_own()
    {
        await using var rig = await StartAsync(variables: new() { ["DOCKER_MAC_CONTAINER"] = "1" });
        rig.Environment = Scripted.Docker("example/absent");
        await FailsAsync(Kind.Fatal, rig.LeaseAsync());
        Assert.Matches(@"\|--env=DOCKER_MAC_CONTAINER=1\|.*--provision_endpoint=host.docker.internal:8[12]\d\d\|", (await rig.LinesAsync("calls"))[1]);
    }

    [Fact]
    public async Task When_the_worker_is_killed_its_container_is_removed()
    {
        await using var rig = await StartAsync();
        await DoomedWorker.RunAndKillAsync(rig);
        Assert.StartsWith("rm|--force|", (await rig.LinesAsync("calls", 3))[2]);
        await Eventually.TrueAsync(() => Containers(rig).Count == 0);
    }

    [Theory]
    [InlineData("worker")]
    [InlineData("config")]
    [InlineData("option")]
    [InlineData("file")]
    public async Task A_container_with_a_proxy_keeps_its_exemptions_and_the_images_and_gets_one_for_the_Fn_API(string source)
    {
        var variables = new Dictionary<string, string>();
        await using var rig = await StartAsync(variables: variables);
        switch (source)
        {
            case "worker":
                variables["http_proxy"] = "http://proxy.invalid";
                variables["no_proxy"] = "own.invalid";
                break;
            case "config":
                variables["DOCKER_CONFIG"] = rig.Folder.Path;
                await File.WriteAllTextAsync(
                    rig.Folder["config.json"],
                    """{"proxies": {"default": {"httpsProxy": "http://proxy.invalid", "noProxy": "own.invalid"}}}""");
                break;
            case "option":
                rig.Job.Harness.DockerRunOptions.Add(["--env=grpc_proxy=http://proxy.invalid", "-eno_proxy=own.invalid"]);
                break;
            default:
                await File.WriteAllTextAsync(rig.Folder["variables"], "# A comment\nhttp_proxy=http://proxy.invalid\nno_proxy=own.invalid\n");
                rig.Job.Harness.DockerRunOptions.Add($"--env-file={rig.Folder["variables"]}");
                break;
        }

        await rig.LeaseAsync();

        var run = (await rig.LinesAsync("calls", 3))[2];
        Assert.Contains($"|--env=no_grpc_proxy=own.invalid,image.invalid,127.0.0.1|{Image}|", run);
    }

    /// <returns>The process of each container, by name.</returns>
    private static Dictionary<string, string> Containers(Rig rig) =>
        Directory.GetFiles(rig.Folder.Path, "beam-harness-*").ToDictionary(file => Path.GetFileName(file), File.ReadAllText);

    private static async Task<Rig> StartAsync(string pull = ":", Dictionary<string, string>? variables = null)
    {
        var rig = await Rig.StartAsync(variables: variables);
        rig.Environment = Scripted.Docker(Image);
        rig.Job.Harness.DockerCommand = rig.Script("docker", $$"""
            echo "$(printf '%s|' "$@")" >> calls
            verb=$1; shift
            case $verb in
              pull) {{pull}} ;;
              image) printf '%s\n' PATH=/bin no_proxy=image.invalid ;;
              run)
                while [ "${1#-}" != "$1" ]; do case $1 in --name=*) name=${1#*=} ;; esac; shift; done
                [ "$1" = '{{Image}}' ] || { echo "Unable to find image '$1' locally" >&2; exit 125; }
                shift
                (setsid sh -c 'echo $$ > "$0"; exec "$@"' "$name" "$BOOT" "$@" &) 2>&1 | cat ;;
              kill) kill -s KILL "$(cat "$1")" ;;
              rm) kill -s KILL "$(cat "$3")"; mv "$3" "removed-$3" ;;
              *) echo "unknown command: $verb" >&2; exit 1 ;;
            esac
            """);
        return rig;
    }
}
