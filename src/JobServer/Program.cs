return await JobServer.CommandLine.RunAsync(args);
