using System.Text.Json.Serialization.Metadata;
using JobServer.Execution.Updating;
using JobServer.Web;

namespace JobServer.Commands;

/// <summary>What <c>logs</c> is to print.</summary>
/// <param name="Tail">How many of the newest lines to begin with, or null to begin with the oldest.</param>
internal sealed record LogRequest(bool Follow, int? Tail, string Level, string Search);

/// <summary>The commands that show, save and stop a server's jobs. Each returns its exit status.</summary>
/// <param name="json">Whether to print the API's own JSON in place of text.</param>
internal sealed class JobCommands(ApiClient api, Terminal terminal, bool json)
{
    private const int MaxAmbiguousJobsShown = 10;

    private static readonly TimeSpan PollInterval = TimeSpan.FromMilliseconds(500);

    public async Task<int> HealthAsync()
    {
        await api.CheckReadyAsync();
        terminal.Print(json ? """{"ready":true}""" : "ok");
        return 0;
    }

    public async Task<int> ListAsync()
    {
        var list = await api.ListJobsAsync();
        Print(list, ApiJson.Default.JobList, JobText.List(list));
        return 0;
    }

    public async Task<int> StatusAsync(string? job)
    {
        var id = await FindJobIdAsync(job);
        var detail = await api.GetJobAsync(id);
        Print(detail, ApiJson.Default.JobDetail, JobText.Status(detail));
        return 0;
    }

    /// <param name="action">cancel or drain.</param>
    public async Task<int> StopAsync(string job, string action, bool wait)
    {
        var id = await FindJobIdAsync(job, refuseSharedName: true);
        var view = await api.StopJobAsync(id, action);
        while (wait && view.Ended is null)
        {
            await Task.Delay(PollInterval);
            var detail = await api.GetJobAsync(view.Id);
            view = detail.Job;
        }

        Print(view, ApiJson.Default.JobView, [Terminal.OneLine($"{view.Id} is {view.State}."), .. JobText.Failure(view)]);

        // A cancel has done its work however the job ends, but a drain has not if the job lost what it had read.
        var drainFailed = action == "drain" && view.State is "FAILED" or "CANCELLING" or "CANCELLED";
        return drainFailed ? CommandLine.Failed : 0;
    }

    /// <param name="folder">A relative path starts from this command's working folder, since the user cannot know the server's.</param>
    public async Task<int> SavepointAsync(string job, string folder)
    {
        if (string.IsNullOrWhiteSpace(folder))
        {
            throw new CommandException("Give a folder for the savepoint.");
        }

        var id = await FindJobIdAsync(job, refuseSharedName: true);
        var view = await api.TakeSavepointAsync(id, FolderAddress.LocalPath(folder) ?? folder);
        var line = $"The savepoint of {view.Id} is in {view.Directory} ({TextFormat.Bytes(view.Bytes)}).";
        Print(view, ApiJson.Default.SavepointView, [Terminal.OneLine(line)]);
        return 0;
    }

    public async Task<int> LogsAsync(string? job, LogRequest request)
    {
        var id = await FindJobIdAsync(job);
        var filter = $"level={request.Level}&search={Uri.EscapeDataString(request.Search)}";
        long after = 0;
        if (request.Tail is { } tail)
        {
            // The API's least limit is 1, and even --tail 0 needs a page to learn where the log ends.
            var newest = await api.GetLogsAsync(id, $"{filter}&limit={Math.Max(1, tail)}");
            if (tail > 0)
            {
                PrintLogLines(newest);
            }

            if (newest.Closed || !request.Follow)
            {
                return 0;
            }

            after = newest.Next;
            await Task.Delay(PollInterval);
        }

        await PrintLogsAfterAsync(id, filter, after, request.Follow);
        return 0;
    }

    /// <summary>Follows a job to its end. Succeeds only if the job does.</summary>
    public async Task<int> WatchAsync(string? job)
    {
        var id = await FindJobIdAsync(job);
        var drawnLineCount = 0;
        var lastSummary = "";
        while (true)
        {
            var detail = await api.GetJobAsync(id);
            var summary = JobText.Summary(detail);
            if (!json && terminal.Size is not null)
            {
                var (columns, rows) = terminal.Size();
                var lines = JobText.ProgressBars(detail, columns, rows);
                terminal.Redraw(drawnLineCount, lines);
                drawnLineCount = lines.Count;
            }
            else if (summary != lastSummary)
            {
                Print(detail, ApiJson.Default.JobDetail, [$"{TextFormat.Time(detail.Now)} {summary}"]);
                lastSummary = summary;
            }

            if (detail.Job.Ended is not null)
            {
                if (!json)
                {
                    terminal.Print(JobText.Failure(detail.Job));
                }

                return detail.Job.State is "DONE" or "DRAINED" or "UPDATED" ? 0 : CommandLine.Failed;
            }

            await Task.Delay(PollInterval);
        }
    }

    private static void RefuseIfSeveral(string wanted, List<JobView> candidates)
    {
        if (candidates.Count > 1)
        {
            var ids = string.Join('\n', candidates.Take(MaxAmbiguousJobsShown).Select(job => job.Id));
            throw new CommandException($"'{wanted}' could be any of {candidates.Count} jobs. Give an id:\n{ids}");
        }
    }

    private async Task PrintLogsAfterAsync(string id, string filter, long after, bool follow)
    {
        var hasWarned = false;
        while (true)
        {
            var page = await api.GetLogsAsync(id, $"{filter}&after={after}");
            if (page.Dropped && !hasWarned)
            {
                hasWarned = true;
                await terminal.Error.WriteLineAsync("The server no longer has some earlier lines (--max-log-lines).");
            }

            PrintLogLines(page);
            after = page.Next;
            if (page.More)
            {
                continue;
            }

            if (page.Closed || !follow)
            {
                return;
            }

            await Task.Delay(PollInterval);
        }
    }

    private void PrintLogLines(LogPage page)
    {
        foreach (var line in page.Lines)
        {
            Print(line, ApiJson.Default.LogView, [JobText.LogLine(line)]);
        }
    }

    /// <summary>Prints the value as JSON or the lines as text, as the user chose.</summary>
    private void Print<T>(T value, JsonTypeInfo<T> type, IEnumerable<string> lines)
    {
        if (json)
        {
            terminal.PrintJson(value, type);
        }
        else
        {
            terminal.Print(lines);
        }
    }

    /// <param name="wanted">An id, a name or the start of an id, which are tried in that order. Null is the newest job.</param>
    /// <param name="refuseSharedName">Whether to fail if several live jobs have the name, in place of taking the newest.</param>
    private async Task<string> FindJobIdAsync(string? wanted, bool refuseSharedName = false)
    {
        // An empty text is the start of every id, and in a URL "." and ".." would lead to another route.
        if (wanted?.Trim('.', ' ') is "")
        {
            throw new CommandException("Give a job's id or name.");
        }

        var list = await api.ListJobsAsync();
        var newestFirst = list.Jobs;
        if (wanted is null)
        {
            if (newestFirst.Count == 0)
            {
                throw new CommandException("The server has no jobs.");
            }

            return newestFirst[0].Id;
        }

        if (newestFirst.Any(job => job.Id == wanted))
        {
            return wanted;
        }

        var named = newestFirst.Where(job => job.Name == wanted).ToList();
        if (named.Count > 0)
        {
            var live = named.FindAll(job => job.Ended is null);
            if (refuseSharedName)
            {
                RefuseIfSeveral(wanted, live);
            }

            return live.Count > 0 ? live[0].Id : named[0].Id;
        }

        var prefixed = newestFirst.Where(job => job.Id.StartsWith(wanted, StringComparison.Ordinal)).ToList();
        RefuseIfSeveral(wanted, prefixed);

        // With no match it may still be an id, as the server knows a job for a while after it has left the list.
        return prefixed.Count == 1 ? prefixed[0].Id : wanted;
    }
}
