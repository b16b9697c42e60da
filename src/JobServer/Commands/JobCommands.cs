using System.Text.Json.Serialization.Metadata;
using JobServer.Web;

namespace JobServer.Commands;

/// <summary>What <c>logs</c> is to print.</summary>
internal sealed record LogRequest(bool Follow, int? Tail, string Level, string Search);

/// <summary>The commands that look at and steer a server's jobs. Each returns its exit status.</summary>
internal sealed class JobCommands(ApiClient api, Terminal terminal, bool json)
{
    private static readonly TimeSpan PollInterval = TimeSpan.FromMilliseconds(500);

    public async Task<int> HealthAsync()
    {
        await api.CheckReadyAsync();
        terminal.Print(json ? """{"ready":true}""" : "ok");
        return 0;
    }

    public async Task<int> ListAsync()
    {
        var list = await api.JobsAsync();
        return Show(list, ApiJson.Default.JobList, JobText.List(list));
    }

    public async Task<int> StatusAsync(string? job)
    {
        var detail = await api.JobAsync(await FindAsync(job));
        return Show(detail, ApiJson.Default.JobDetail, JobText.Status(detail));
    }

    /// <param name="action">cancel or drain.</param>
    public async Task<int> StopAsync(string job, string action, bool wait)
    {
        var view = await api.AskAsync(await FindAsync(job, exactly: true), action);
        while (wait && view.Ended is null)
        {
            await Task.Delay(PollInterval);
            view = (await api.JobAsync(view.Id)).Job;
        }

        Show(view, ApiJson.Default.JobView, [Terminal.OneLine($"{view.Id} is {view.State}."), .. JobText.Failure(view)]);
        return action == "drain" && view.State is "FAILED" or "CANCELLING" or "CANCELLED" ? CommandLine.Failed : 0;
    }

    public async Task<int> LogsAsync(string? job, LogRequest request)
    {
        var id = await FindAsync(job);
        var filter = $"level={request.Level}&search={Uri.EscapeDataString(request.Search)}";
        var (range, fromEnd) = request.Tail is { } tail ? ($"limit={Math.Max(1, tail)}", true) : ("after=0", false);
        var warned = false;
        while (true)
        {
            var page = await api.LogsAsync(id, $"{filter}&{range}");
            if (page.Dropped && !fromEnd && !warned)
            {
                warned = true;
                await terminal.Error.WriteLineAsync("The server no longer has some earlier lines (--max-log-lines).");
            }

            foreach (var line in fromEnd && request.Tail == 0 ? [] : page.Lines)
            {
                Show(line, ApiJson.Default.LogView, [JobText.Line(line)]);
            }

            if (fromEnd || !page.More)
            {
                if (page.Closed || !request.Follow)
                {
                    return 0;
                }

                await Task.Delay(PollInterval);
            }

            (range, fromEnd) = ($"after={page.Next}", false);
        }
    }

    /// <summary>Follows a job to its end. Succeeds only if the job does.</summary>
    public async Task<int> WatchAsync(string? job)
    {
        var id = await FindAsync(job);
        var (drawn, said) = (0, "");
        while (true)
        {
            var detail = await api.JobAsync(id);
            if (!json && terminal.Size?.Invoke() is var (columns, rows))
            {
                // Goes back to the top of the last frame, and clears each line as it is replaced.
                var frame = JobText.Bars(detail, columns, rows);
                await terminal.Out.WriteAsync($"{(drawn > 0 ? $"\e[{drawn}F" : "")}{string.Concat(frame.Select(line => line + "\e[K\n"))}\e[J");
                drawn = frame.Count;
            }
            else if (JobText.Summary(detail) is var summary && summary != said)
            {
                Show(detail, ApiJson.Default.JobDetail, [$"{Terminal.Time(detail.Now)} {said = summary}"]);
            }

            if (detail.Job.Ended is not null)
            {
                terminal.Print(json ? [] : JobText.Failure(detail.Job));
                return detail.Job.State is "DONE" or "DRAINED" ? 0 : CommandLine.Failed;
            }

            await Task.Delay(PollInterval);
        }
    }

    private int Show<T>(T value, JsonTypeInfo<T> type, IEnumerable<string> lines)
    {
        if (json)
        {
            terminal.PrintJson(value, type);
        }
        else
        {
            terminal.Print(lines);
        }

        return 0;
    }

    /// <param name="wanted">An id, a name or the start of an id. Null is the newest job.</param>
    /// <param name="exactly">Refuses to choose among several live jobs.</param>
    private async Task<string> FindAsync(string? wanted, bool exactly = false)
    {
        if (wanted?.Trim('.', ' ') is "")
        {
            throw new CommandException("Give a job's id or name.");
        }

        var jobs = (await api.JobsAsync()).Jobs;
        if (wanted is null)
        {
            return jobs is [var newest, ..] ? newest.Id : throw new CommandException("The server has no jobs.");
        }

        var named = jobs.Where(job => job.Name == wanted).ToList();
        var matches = named.Count > 0 ? named : [.. jobs.Where(job => job.Id.StartsWith(wanted, StringComparison.Ordinal))];
        var live = matches.Where(job => job.Ended is null).ToList();
        if (matches.Count == 0 || jobs.Any(job => job.Id == wanted))
        {
            // The server still knows a job for a while after it has left the list.
            return wanted;
        }

        var rivals = named.Count == 0 ? matches : exactly ? live : [];
        return rivals.Count > 1
            ? throw new CommandException($"'{wanted}' could be any of {rivals.Count} jobs. Give an id:\n{string.Join('\n', rivals.Take(10).Select(job => job.Id))}")
            : live.Concat(matches).First().Id;
    }
}
