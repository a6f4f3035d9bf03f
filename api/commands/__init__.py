"""The subcommands of `asynppg`. Each has `SUMMARY`, `add_arguments` and `run`."""
