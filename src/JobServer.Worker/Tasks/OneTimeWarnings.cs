using System.Collections.Concurrent;
using JobServer.Model.Logging;
using JobServer.Protocol;
using Microsoft.Extensions.Logging;

namespace JobServer.Worker.Tasks;

/// <summary>Warnings that every task of every round would otherwise repeat. Any thread may call it.</summary>
internal sealed class OneTimeWarnings(ILogger log)
{
    private readonly ConcurrentDictionary<(int Stage, string Subject), bool> _logged = new();

    /// <summary>Logs a warning, unless this worker has logged one on the same subject for the same stage.</summary>
    public void Warn(Stage stage, string subject, string text)
    {
        if (_logged.TryAdd((stage.Id, subject), true))
        {
            log.Warn(text);
        }
    }
}
