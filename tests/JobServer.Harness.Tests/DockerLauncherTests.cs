namespace JobServer.Harness.Tests;

/// <summary>DOCKER against a script that plays <c>docker</c>. As with the real one, a container outlives the client that ran it.</summary>
public class DockerLauncherTests
{
    private const string Image = "example/sdk:1";

    [Fact]
    public async Task An_image_is_pulled_once_and_run_with_the_operators_mounts_and_options_and_its_containers_are_removed()
    {
        await using var fixture = await StartAsync(pull: "echo 'pull access denied' >&2; exit 1");
        fixture.Job.Harness.DockerMounts.Add(["type=bind,src=/data,dst=/data", "/a b:/c:ro"]);
        fixture.Job.Harness.DockerRunOptions.Add("--memory=2g");
        fixture.Job.Harness.SemiPersistDir = fixture.Folder["persist"];
        fixture.Stage("wheel", [1, 2, 3]);
        await AssertCopiesAsync(await fixture.LeaseAsync());
        await AssertCopiesAsync(await fixture.LeaseAsync());
        var containers = Containers(fixture);
        await fixture.Pool.DisposeAsync();

        var calls = await fixture.WaitForLinesAsync("calls");
        Assert.Equal($"pull|{Image}|", calls[0]);
        var expectedRun = @"^run\|--name=beam-harness-\w+\|--label=beam.job-id=job-1\|--rm\|--network=host\|"
            + @"--mount=type=bind,src=/data,dst=/data\|--volume=/a b:/c:ro\|--memory=2g\|"
            + $@"{Image}\|--id=\w+\|--provision_endpoint={fixture.Server.Address}\|--semi_persist_dir={fixture.Folder["persist"]}\|$";
        Assert.All(calls[1..3], run => Assert.Matches(expectedRun, run));
        Assert.Equal(containers.Keys.Select(name => $"rm|--force|--volumes|{name}|").Order(), calls[3..].Order());
        await Eventually.TrueAsync(() => !containers.Values.Any(IsRunning));
    }

    [Fact]
    public async Task A_retained_container_is_stopped_but_kept_and_the_operator_may_choose_the_network()
    {
        await using var fixture = await StartAsync();
        fixture.Job.Harness.RetainDockerContainers = true;
        fixture.Job.Harness.DockerRunOptions.Add("--network=beam");
        await fixture.LeaseAsync();
        await fixture.Pool.DisposeAsync();

        var calls = await fixture.WaitForLinesAsync("calls");
        Assert.Matches($@"job-1\|--network=beam\|{Image}\|--id=\w+\|--provision_endpoint=[^|]+\|$", calls[1]);
        Assert.Equal([$"kill|{Containers(fixture).Keys.Single()}|"], calls[2..]);
    }

    [Fact]
    public async Task A_slow_pull_is_reported_and_does_not_count_towards_the_deadline()
    {
        await using var fixture = await StartAsync(pull: "echo 'layer 3 of 9'; until [ -e pulled ]; do sleep 0.02; done");
        var lease = fixture.LeaseAsync();
        await fixture.AdvanceUntilAsync(() => fixture.HasLogged("Still pulling", "layer 3 of 9"), stepSeconds: 600);
        await File.WriteAllTextAsync(fixture.Folder["pulled"], "");
        await AssertCopiesAsync(await lease);
    }

    [Fact]
    public async Task Disposing_the_pool_ends_a_pull()
    {
        await using var fixture = await StartAsync(pull: "echo $$ > pid; sleep 600");
        var lease = fixture.LeaseAsync();
        var pid = (await fixture.WaitForLinesAsync("pid"))[0];
        await fixture.Pool.DisposeAsync();
        await Assert.ThrowsAnyAsync<OperationCanceledException>(() => lease);
        Assert.False(IsRunning(pid));
    }

    [Fact]
    public async Task A_container_that_cannot_start_fails_with_dockers_message()
    {
        await using var fixture = await StartAsync();
        fixture.Environment = Scripted.Docker("example/absent");
        var failure = await AssertFailsAsync(Kind.Fatal, fixture.LeaseAsync());
        Assert.Matches("(?s)image 'example/absent'.*status 125.*Unable to find image", failure);
        Assert.Matches("default environment.*harness_subprocess_python", failure);
    }

    [Fact]
    public async Task Without_docker_the_message_says_what_to_do()
    {
        await using var fixture = await StartAsync();
        fixture.Job.Harness.DockerCommand = fixture.Folder["absent"];
        Assert.Matches("(?s)absent.*--docker-command.*LOOPBACK", await AssertFailsAsync(Kind.Fatal, fixture.LeaseAsync()));
    }

    [Fact]
    public async Task Docker_Desktop_reaches_this_machine_by_a_name_of_its_own()
    {
        await using var fixture = await StartAsync(variables: new() { ["DOCKER_MAC_CONTAINER"] = "1" });
        fixture.Environment = Scripted.Docker("example/absent");
        await AssertFailsAsync(Kind.Fatal, fixture.LeaseAsync());
        var calls = await fixture.WaitForLinesAsync("calls");
        Assert.Matches(@"\|--env=DOCKER_MAC_CONTAINER=1\|.*--provision_endpoint=host.docker.internal:8[12]\d\d\|", calls[1]);
    }

    [Fact]
    public async Task When_the_worker_is_killed_its_container_is_removed()
    {
        await using var fixture = await StartAsync();
        await WorkerProgram.RunAndKillAsync(fixture);
        Assert.StartsWith("rm|--force|", (await fixture.WaitForLinesAsync("calls", 3))[2]);
        await Eventually.TrueAsync(() => Containers(fixture).Count == 0);
    }

    [Theory]
    [InlineData("worker")]
    [InlineData("config")]
    [InlineData("option")]
    [InlineData("file")]
    public async Task A_container_with_a_proxy_keeps_its_exemptions_and_the_images_and_gets_one_for_the_Fn_API(string source)
    {
        var variables = new Dictionary<string, string>();
        await using var fixture = await StartAsync(variables: variables);
        switch (source)
        {
            case "worker":
                variables["http_proxy"] = "http://proxy.invalid";
                variables["no_proxy"] = "own.invalid";
                break;
            case "config":
                variables["DOCKER_CONFIG"] = fixture.Folder.Path;
                await File.WriteAllTextAsync(
                    fixture.Folder["config.json"],
                    """{"proxies": {"default": {"httpsProxy": "http://proxy.invalid", "noProxy": "own.invalid"}}}""");
                break;
            case "option":
                fixture.Job.Harness.DockerRunOptions.Add(["--env=grpc_proxy=http://proxy.invalid", "-eno_proxy=own.invalid"]);
                break;
            default:
                var assignments = "# A comment\nhttp_proxy=http://proxy.invalid\nno_proxy=own.invalid\n";
                await File.WriteAllTextAsync(fixture.Folder["variables"], assignments);
                fixture.Job.Harness.DockerRunOptions.Add($"--env-file={fixture.Folder["variables"]}");
                break;
        }

        await fixture.LeaseAsync();

        var run = (await fixture.WaitForLinesAsync("calls", 3))[2];
        Assert.Contains($"|--env=no_grpc_proxy=own.invalid,image.invalid,127.0.0.1|{Image}|", run);
    }

    /// <returns>The process of each container, by name.</returns>
    private static Dictionary<string, string> Containers(FnApiFixture fixture) =>
        Directory.GetFiles(fixture.Folder.Path, "beam-harness-*").ToDictionary(file => Path.GetFileName(file), File.ReadAllText);

    /// <summary>Makes the docker script, which adds each of its command lines to the file "calls", with | after each argument.</summary>
    /// <param name="pull">The shell commands that play <c>docker pull</c>.</param>
    private static async Task<FnApiFixture> StartAsync(string pull = ":", Dictionary<string, string>? variables = null)
    {
        var fixture = await FnApiFixture.StartAsync(variables: variables);
        fixture.Environment = Scripted.Docker(Image);
        fixture.Job.Harness.DockerCommand = fixture.WriteScript("docker", $$"""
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
        return fixture;
    }
}
