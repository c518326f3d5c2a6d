"""What the page and the report draw: a bounded history of each source, and pictures of it."""
