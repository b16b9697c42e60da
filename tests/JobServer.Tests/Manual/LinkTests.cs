using System.Text.RegularExpressions;
using JobServer.Testing;

namespace JobServer.Tests.Manual;

/// <summary>Each fact is on one page and the others link to it, so a broken link loses the fact.</summary>
public sealed class LinkTests
{
    [Fact]
    public void Every_relative_link_leads_to_a_file_and_a_heading_that_exist()
    {
        string[] pages =
        [
            .. Directory.GetFiles(Repository.Root, "*.md"),
            .. Directory.GetFiles(Path.Combine(Repository.Root, "docs"), "*.md"),
            Path.Combine(Repository.Root, "examples", "README.md"),
        ];
        var links = pages.SelectMany(page => RelativeLinksOf(page).Select(target => (Page: page, Target: target))).ToList();

        var broken = links.Where(link => !Exists(link.Page, link.Target)).Select(link => $"{link.Page}: {link.Target}");

        Assert.NotEmpty(links);
        Assert.Empty(broken);
    }

    private static IEnumerable<string> RelativeLinksOf(string page) =>
        Regex.Matches(File.ReadAllText(page), @"\]\((?!https?:)([^)]+)\)").Select(link => link.Groups[1].Value);

    private static bool Exists(string page, string target)
    {
        var parts = target.Split('#');
        var file = parts[0].Length == 0 ? page : Path.Combine(Path.GetDirectoryName(page)!, parts[0]);
        if (!Path.Exists(file))
        {
            return false;
        }

        return parts.Length == 1 || File.ReadLines(file).Where(line => line.StartsWith('#')).Select(AnchorOf).Contains(parts[1]);
    }

    /// <summary>GitHub writes a heading in lower case, drops its punctuation, and joins its words with hyphens.</summary>
    private static string AnchorOf(string heading)
    {
        var text = heading.TrimStart('#', ' ').ToLowerInvariant();
        return Regex.Replace(text, @"[^\w -]", "").Replace(' ', '-');
    }
}
