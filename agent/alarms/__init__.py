"""From flags to alarms, and the events that report them."""
