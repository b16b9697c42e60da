namespace JobServer.Model.Tests;

public sealed class SecretNamesTests
{
    [Theory]
    [InlineData("AWS_SECRET_ACCESS_KEY")]
    [InlineData("spark.hadoop.fs.s3a.access.key")]
    [InlineData("db_password")]
    [InlineData("passwd")]
    [InlineData("apiKey")]
    [InlineData("azure-connection-string")]
    [InlineData("session_token")]
    [InlineData("gcp_credentials")]
    public void A_secret_is_masked_and_kept_off_command_lines(string name)
    {
        Assert.True(SecretNames.IsSecret(name));
        Assert.True(SecretNames.MayBeSecret(name));
    }

    [Theory]
    [InlineData("max_tokens")]
    [InlineData("fs.s3a.aws.credentials.provider")]
    [InlineData("credentials_file")]
    public void A_name_that_only_resembles_a_secret_is_kept_off_command_lines_but_not_masked(string name)
    {
        Assert.False(SecretNames.IsSecret(name));
        Assert.True(SecretNames.MayBeSecret(name));
    }

    [Theory]
    [InlineData("key_groups")]
    [InlineData("spark.executor.memory")]
    public void An_ordinary_name_is_neither(string name)
    {
        Assert.False(SecretNames.IsSecret(name));
        Assert.False(SecretNames.MayBeSecret(name));
    }
}
