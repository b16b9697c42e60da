using JobServer.Configuration;
using JobServer.History;
using JobServer.Options;
using Microsoft.Extensions.Logging;

namespace JobServer.Hosting;

/// <summary>Logs what an operator should know of a server that has just started: where its files are, and who can reach it.</summary>
internal sealed class StartupReport(ServerSettings settings, ServerPorts ports, ILogger logger)
{
    public void Log(DataFolder data, bool usesTls)
    {
        if (data.IsTemporary)
        {
            logger.TemporaryDataFolder(data.Path);
        }
        else
        {
            logger.DataFolder(data.Path);
        }

        LogAccess();
        foreach (var warning in FlagWarnings.ForServer(settings))
        {
            logger.UnusedFlag(warning);
        }

        LogAddresses(usesTls);
    }

    private void LogAccess()
    {
        var restrictsClients = settings.IsSet(Flags.AllowFrom) || settings.IsSet(Flags.TlsClientCa);
        if (ports.Job.IsLoopback)
        {
            logger.LoopbackOnly();
        }
        else if (!restrictsClients)
        {
            logger.OpenToAll(ports.Job.Host);
        }

        if (ports.Ui is { IsLoopback: false } ui && !restrictsClients && !settings.IsSet(Flags.UiToken))
        {
            logger.UiOpenToAll(ui.Host);
        }

        if (settings.Get(Flags.FnApiHost) is { } fnApiHost)
        {
            logger.FnApiHost(fnApiHost);
        }

        if (settings.Get(Flags.AllowFrom) is { Length: > 0 } networks)
        {
            var list = string.Join(", ", networks);
            logger.AllowedNetworks(list);
        }
    }

    private void LogAddresses(bool usesTls)
    {
        if (ports.Ui is { } ui)
        {
            var url = usesTls ? $"https://{ui.Address}" : $"http://{ui.Address}";
            logger.Listening("Web UI", url);
        }

        if (ports.Expansion is { } expansion)
        {
            logger.Listening("Expansion service", expansion.Address);
        }

        logger.Listening("Artifact staging", ports.Artifact.Address);

        // This line must come last, because scripts take it to mean that the server is ready.
        logger.Listening("Job API", ports.Job.Address);
    }
}
