"""The processes: a broker joined to its store and switches, and the telemetry agent."""
