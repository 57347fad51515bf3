"""Messages between two processes: TCP and TLS, frames, links and heartbeats."""
