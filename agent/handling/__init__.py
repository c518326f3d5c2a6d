"""What operators do with alarms, and the ways by which their commands come."""
