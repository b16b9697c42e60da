namespace JobServer.Spark.Engine.Applications;

/// <summary>
/// Spark uses packages of the JDK that Java 17 closes. It opens them for each JVM that it starts, except for the driver that a
/// standalone worker starts in cluster mode. That driver inherits the environment of <c>spark-submit</c>, so they are opened there.
/// </summary>
internal static class JavaModules
{
    /// <summary>
    /// Java 9 and later read options from this variable. Java 8, which would refuse them, ignores it. The setting
    /// <c>spark.driver.extraJavaOptions</c> would not do: it would hide the value in <c>spark-defaults.conf</c>.
    /// </summary>
    private const string Variable = "JDK_JAVA_OPTIONS";

    private static readonly string[] PackagesThatSparkUses =
    [
        "java.base/java.io",
        "java.base/java.lang",
        "java.base/java.lang.invoke",
        "java.base/java.lang.reflect",
        "java.base/java.net",
        "java.base/java.nio",
        "java.base/java.util",
        "java.base/java.util.concurrent",
        "java.base/java.util.concurrent.atomic",
        "java.base/jdk.internal.ref",
        "java.base/sun.nio.ch",
        "java.base/sun.nio.cs",
        "java.base/sun.security.action",
        "java.base/sun.util.calendar",
        "java.security.jgss/sun.security.krb5",
    ];

    /// <summary>Adds to the options that <paramref name="environment"/> already has.</summary>
    public static void OpenForSpark(IDictionary<string, string?> environment)
    {
        var options = PackagesThatSparkUses.Select(package => $"--add-opens={package}=ALL-UNNAMED");
        if (environment.TryGetValue(Variable, out var existing) && !string.IsNullOrEmpty(existing))
        {
            options = options.Append(existing);
        }

        environment[Variable] = string.Join(' ', options);
    }
}
