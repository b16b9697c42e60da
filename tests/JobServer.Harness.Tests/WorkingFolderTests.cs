using System.Text.RegularExpressions;
using JobServer.Harness.Environments;

namespace JobServer.Harness.Tests;

/// <summary>Each PROCESS harness runs in a folder of its own. The fixture's scripts leave it at once, so it is their OLDPWD.</summary>
public class WorkingFolderTests
{
    [Fact]
    public async Task Harnesses_that_run_together_do_not_share_the_files_of_their_boot_programs()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        fixture.UseBootScript("""
            echo "$1" > "$OLDPWD/pipeline_options.json"
            echo "$OLDPWD" >> folders
            exec "$BOOT" "$@"
            """);

        await fixture.LeaseAsync();
        await fixture.LeaseAsync();

        var folders = await fixture.WaitForLinesAsync("folders", 2);
        Assert.Equal(2, folders.Select(folder => File.ReadAllText(Path.Combine(folder, "pipeline_options.json"))).Distinct().Count());
        await fixture.Pool.DisposeAsync();
        Assert.DoesNotContain(folders, Directory.Exists);
        Assert.DoesNotContain(fixture.Logs, line => line.Severity >= Severity.Warn);
    }

    [Fact]
    public async Task A_relative_command_and_the_relative_paths_in_it_start_at_the_workers_folder()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        var script = fixture.WriteScript("boot", $"cd \"$OLDPWD\"; exec './{Path.GetRelativePath(".", Scripted.BootProgram)}' \"$@\"");
        fixture.Environment = Scripted.Process(Path.GetRelativePath(".", script));

        await AssertCopiesAsync(await fixture.LeaseAsync());
    }

    [Fact]
    public async Task What_the_job_wrote_by_a_relative_path_is_kept_and_reported()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        fixture.UseBootScript("""
            cd "$OLDPWD"
            mkdir results; echo 42 > results/sum; mkfifo results/pipe; echo secret > pipeline_options.json
            exec "$BOOT" "$@"
            """);

        await fixture.LeaseAsync();
        await fixture.Pool.DisposeAsync();

        var warning = Assert.Single(fixture.Logs, line => line.Severity == Severity.Warn).Text;
        var kept = Regex.Match(warning, @"\(results\)\. That is now in (.+) on ").Groups[1].Value;
        Assert.Equal([Path.Combine(kept, "results")], Directory.GetFileSystemEntries(kept));
        Assert.Equal("42\n", await File.ReadAllTextAsync(Path.Combine(kept, "results", "sum")));
        Directory.Delete(kept, recursive: true);
    }

    [Fact]
    public void The_workers_files_are_linked_except_those_that_a_boot_program_would_write_through()
    {
        using var folder = new TempFolder();
        var worker = Directory.CreateDirectory(folder["worker"]).FullName;
        foreach (var name in new[] { "lookup.csv", "replaced.txt", "pipeline_options.json", "pathing.jar" })
        {
            File.WriteAllText(Path.Combine(worker, name), name);
        }

        var working = new WorkingFolder(folder["working"], worker);
        Assert.Null(working.Create());

        Assert.Equal(["lookup.csv", "replaced.txt"], Directory.GetFiles(working.Location).Select(File.ReadAllText).Order());
        Assert.Empty(working.NewEntries());

        File.WriteAllText(folder["new"], "new");
        File.Move(folder["new"], Path.Combine(working.Location, "replaced.txt"), overwrite: true);
        Assert.Equal("replaced.txt", Assert.Single(working.NewEntries()).Name);
    }
}
