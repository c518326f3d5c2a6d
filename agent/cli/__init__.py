"""The `tailwatch` command. Each subcommand is a module with a `main`, imported only when it runs."""
