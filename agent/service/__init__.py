"""The long-running agent: threads for each source, and the supervisor that watches them."""
