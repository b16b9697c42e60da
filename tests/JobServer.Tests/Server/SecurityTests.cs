using System.Net;
using System.Net.Security;
using System.Security.Cryptography;
using System.Security.Cryptography.X509Certificates;
using Google.Protobuf;
using Google.Protobuf.WellKnownTypes;
using Grpc.Core;
using JobServer.Configuration;
using JobServer.Protocol.Jobs;
using JobServer.Protocol.Pipelines;
using JobServer.Security;
using JobServer.Testing;
using Microsoft.AspNetCore.Http;
using static JobServer.Tests.Server.Requests;
using static JobServer.Tests.Server.TestServer;
using Severity = JobServer.Protocol.Fn.LogEntry.Types.Severity.Types.Enum;

namespace JobServer.Tests.Server;

/// <summary>The flags that decide who may connect, what a job may start, and what people can read of it.</summary>
public class SecurityTests
{
    [Fact]
    public async Task By_default_every_port_is_on_loopback_and_the_log_says_so()
    {
        await using var server = await StartAsync($"--job-host={Settings([]).Get(Flags.JobHost)}");
        Assert.Equal(4, server.Host.Ports.All.Count(listener => listener.IsLoopback));
        Assert.Contains("Only this machine can connect", server.Log.Text);
    }

    [Fact]
    public async Task Clients_outside_the_allowed_networks_are_refused_on_every_port()
    {
        await using var server = await StartAsync("--allow-from=192.0.2.0/24, 127.0.0.9");
        var listeners = server.Host.Ports;
        foreach (var listener in new[] { listeners.Job, listeners.Artifact, listeners.Expansion! })
        {
            var jobs = new JobService.JobServiceClient(server.Dial(listener.Address));
            var refusal = await RefusedAsync(StatusCode.PermissionDenied, () => jobs.GetJobsAsync(new()).ResponseAsync);
            Assert.Equal("This server does not serve clients at 127.0.0.1 (--allow-from).", refusal);
        }

        using var http = new HttpClient(new SocketsHttpHandler { UseProxy = false });
        using var page = await http.GetAsync($"http://{listeners.Ui!.Address}/");
        Assert.Equal(HttpStatusCode.Forbidden, page.StatusCode);

        await server.RestartAsync("--allow-from=127.0.0.0/8");
        await server.FinishJobAsync();
    }

    [Fact]
    public async Task The_Job_API_is_only_on_the_job_port()
    {
        await using var server = await StartAsync();
        var jobs = new JobService.JobServiceClient(server.Dial(server.Host.Ports.Artifact.Address));

        var refusal = await RefusedAsync(StatusCode.Unimplemented, () => jobs.GetJobsAsync(new()).ResponseAsync);

        Assert.Contains($"on port {server.Host.Ports.Job.Port}", refusal);
    }

    [Theory]
    [InlineData("docker", "apache/beam_python3.12_sdk:2.76.0", null)]
    [InlineData("docker", "other/apache/beam_x", "--allow-image")]
    [InlineData("process", "/opt/apache/beam/boot", null)]
    [InlineData("process", "/opt/../bin/other", "--allow-command")]
    [InlineData("subprocess", "python3 -m apache_beam.runners.worker.sdk_worker_main", null)]
    [InlineData("subprocess", "/opt/boot; other", "--allow-command")]
    [InlineData("subprocess", "/opt/boot\nother", "--allow-command")]
    public async Task Only_allowed_images_and_commands_start(string type, string subject, string? refusingFlag)
    {
        await using var server = await StartAsync(
            "--allow-image=apache/beam_*",
            "--allow-command=/opt/*",
            "--allow-command=python3 -m apache_beam.runners.worker.sdk_worker_main");
        var environment = type switch
        {
            "docker" => Docker(subject),
            "process" => Process(subject),
            _ => Subprocess(subject),
        };
        var pipeline = Pipeline(environment);

        if (refusingFlag is null)
        {
            Assert.NotEmpty((await server.PrepareAsync(pipeline)).PreparationId);
        }
        else
        {
            Assert.Contains(refusingFlag, await RefusedAsync(StatusCode.InvalidArgument, () => server.PrepareAsync(pipeline)));
        }
    }

    [Fact]
    public async Task An_any_of_keeps_only_its_allowed_alternatives()
    {
        await using var server = await StartAsync("--allow-environment=DOCKER,loopback");
        var (_, run) = await server.StartJobAsync(Pipeline(AnyOf(AnyOf(Process("/boot")), Subprocess("boot"), Docker())));
        var anyOf = AnyOfEnvironmentPayload.Parser.ParseFrom(run.Request.Spec.Plan.Environments["env0"].Payload);
        Assert.Equal([Docker()], anyOf.Environments);

        var withNoneAllowed = Pipeline(AnyOf(Process("/boot")));
        var refusal = await RefusedAsync(StatusCode.InvalidArgument, () => server.PrepareAsync(withNoneAllowed));
        Assert.Contains("does not run process environments", refusal);
    }

    [Fact]
    public async Task A_denied_option_is_refused_however_it_is_sent_unless_it_is_the_default()
    {
        await using var server = await StartAsync("--deny-option=spark_conf,spark-master");
        Struct[] deniedOptions =
        [
            OptionsOf("spark_conf=a=b"),
            GoOptions("spark_conf=a=b"),
            OptionsOf("sparkConf=a=b"),
            OptionsOf("spark_master=yarn"),
        ];
        foreach (var options in deniedOptions)
        {
            Assert.Contains("--deny-option", await RefusedAsync(StatusCode.InvalidArgument, () => server.PrepareAsync(options: options)));
        }

        await server.PrepareAsync(options: OptionsOf("spark_master=local[4]"));
    }

    [Theory]
    [InlineData("spark_master", "spark_master_url=yarn", "spark_master_url=local[4]")]
    [InlineData("spark_master_url", "sparkMaster=yarn", "spark_master=local[4]")]
    [InlineData("spark_master", "spark_conf= spark.master =yarn", "spark_conf=spark.executor.cores=2")]
    [InlineData("sdk_worker_parallelism", "harnesses_per_worker=64", "sdk_worker_parallelism=1")]
    [InlineData("harnesses_per_worker", "sdk_worker_parallelism=64", "sdk_worker_parallelism=1")]
    public async Task A_denied_option_cannot_be_had_under_another_name(string denied, string refused, string admitted)
    {
        await using var server = await StartAsync($"--deny-option={denied}");

        var refusal = await RefusedAsync(StatusCode.InvalidArgument, () => server.PrepareAsync(options: OptionsOf(refused)));

        Assert.Contains($"which does what {denied} does (--deny-option)", refusal);
        await server.PrepareAsync(options: OptionsOf(admitted));
    }

    [Fact]
    public async Task Secrets_reach_the_harness_and_nothing_that_people_read()
    {
        await using var server = await StartAsync("--conf", "spark.authenticate.secret=hush-operator");
        var options = OptionsOf(
            "s3_secret_access_key=hush-option",
            "input=jdbc:postgresql://me:hush-url@db/x?password=hush-query&ssl=true",
            """environment_config={"command": "/boot", "env": {"API_TOKEN": "hush-json"}}""",
            "tokenizer=whitespace");
        options.Fields["beam:option:spark_conf:v1"] = Value.ForList(Value.ForString("spark.hadoop.fs.s3a.secret.key=hush-conf"));
        var pipeline = Pipeline(AnyOf(Process("/boot", new() { ["DB_PASSWORD"] = "hush-variable", ["LANG"] = "C" })));
        var (id, run) = await server.StartJobAsync(pipeline, options);
        Assert.Equal(options, run.Request.Spec.Options);
        Assert.Equal(pipeline.Components.Environments["env0"], run.Request.Spec.Plan.Environments["env0"]);

        run.Log(Severity.Info, $"started with {options} hush-variable hush-operator");
        run.Fail("cannot log in with hush-option");
        await server.EndOfAsync(id);

        // An environment's payload is bytes, which protobuf's JSON would hide in base64.
        var shownPipeline = await server.Jobs.GetPipelineAsync(new() { JobId = id });
        var shown = string.Join(
            '\n',
            await server.Jobs.GetJobsAsync(new()),
            shownPipeline.ToByteString().ToStringUtf8(),
            string.Join('\n', await server.StreamAsync(id)),
            server.Log.Text);
        Assert.DoesNotContain("hush", shown);
        Assert.All(["whitespace", "ssl=true", "LANG", "cannot log in with ********"], kept => Assert.Contains(kept, shown));
    }

    [Fact]
    public void The_UI_token_admits_only_its_bearer()
    {
        var token = new UiToken("open sesame");
        bool Admits(string header)
        {
            var request = new DefaultHttpContext().Request;
            request.Headers.Authorization = header;
            return token.Admits(request);
        }

        Assert.True(Admits("bearer open sesame"));
        Assert.False(Admits("Bearer open"));
        Assert.False(Admits("open sesame"));
        Assert.False(Admits(""));
        Assert.True(new UiToken(null).Matches(null));
    }

    [Fact]
    public async Task With_TLS_only_a_client_with_a_certificate_from_the_given_authority_is_served()
    {
        using var folder = new TempFolder();
        using var authority = Certificate("authority", issuer: null);
        using var serverCertificate = Certificate("server", authority);
        using var trusted = Certificate("trusted", authority);
        using var untrusted = Certificate("untrusted", issuer: null);
        File.WriteAllText(folder["ca.pem"], authority.ExportCertificatePem());
        File.WriteAllText(folder["cert.pem"], serverCertificate.ExportCertificatePem());
        File.WriteAllText(folder["key.pem"], serverCertificate.GetECDsaPrivateKey()!.ExportPkcs8PrivateKeyPem());
        await using var server = await StartAsync(
            $"--tls-cert={folder["cert.pem"]}",
            $"--tls-key={folder["key.pem"]}",
            $"--tls-client-ca={folder["ca.pem"]}");

        Task<GetJobsResponse> CallAsync(X509Certificate2? clientCertificate)
        {
            var handler = TlsHandler(authority, clientCertificate);
            var channel = server.Dial($"https://{server.Host.Ports.Job.Address}", new() { HttpHandler = handler });
            return new JobService.JobServiceClient(channel).GetJobsAsync(new(), WithDeadline).ResponseAsync;
        }

        Assert.Empty((await CallAsync(trusted)).JobInfo);
        await Assert.ThrowsAsync<RpcException>(() => CallAsync(untrusted));
        await Assert.ThrowsAsync<RpcException>(() => CallAsync(clientCertificate: null));

        // The test server's own client does not use TLS at all.
        await Assert.ThrowsAsync<RpcException>(() => server.Jobs.GetJobsAsync(new(), WithDeadline).ResponseAsync);

        using var browser = new HttpClient(TlsHandler(authority, trusted));
        using var page = await browser.GetAsync($"https://{server.Host.Ports.Ui!.Address}/");
        Assert.Equal(HttpVersion.Version11, page.Version);

        string[] mismatchedKey = [$"--tls-cert={folder["ca.pem"]}", $"--tls-key={folder["key.pem"]}"];
        var error = await Assert.ThrowsAsync<StartupException>(() => StartAsync(mismatchedKey));
        Assert.StartsWith("Cannot use --tls-cert and --tls-key:", error.Message);
    }

    private static SocketsHttpHandler TlsHandler(X509Certificate2 authority, X509Certificate2? clientCertificate) => new()
    {
        UseProxy = false,
        SslOptions = new SslClientAuthenticationOptions
        {
            LocalCertificateSelectionCallback = (_, _, _, _, _) => clientCertificate!,
            CertificateChainPolicy = new X509ChainPolicy
            {
                TrustMode = X509ChainTrustMode.CustomRootTrust,
                CustomTrustStore = { authority },
                RevocationMode = X509RevocationMode.NoCheck,
            },
        },
    };

    /// <param name="issuer">Null makes a self-signed authority.</param>
    private static X509Certificate2 Certificate(string name, X509Certificate2? issuer)
    {
        using var key = ECDsa.Create(ECCurve.NamedCurves.nistP256);
        var request = new CertificateRequest($"CN={name}", key, HashAlgorithmName.SHA256);
        var names = new SubjectAlternativeNameBuilder();
        names.AddIpAddress(IPAddress.Loopback);
        request.CertificateExtensions.Add(names.Build());
        request.CertificateExtensions.Add(new X509BasicConstraintsExtension(
            certificateAuthority: issuer is null, hasPathLengthConstraint: false, pathLengthConstraint: 0, critical: true));

        // A certificate must be valid for no longer than its issuer.
        var now = DateTimeOffset.UtcNow;
        if (issuer is null)
        {
            return request.CreateSelfSigned(now.AddDays(-2), now.AddDays(2));
        }

        using var issued = request.Create(issuer, now.AddDays(-1), now.AddDays(1), serialNumber: RandomNumberGenerator.GetBytes(8));
        return issued.CopyWithPrivateKey(key);
    }
}
