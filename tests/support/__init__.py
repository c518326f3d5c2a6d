"""Real parts for the tests and the fault benchmarks: brokers, processes, ptys and sockets."""
