"""From events to the broker: the outbox, the link, and the thread that drains one into the other."""
