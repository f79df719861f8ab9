"""The network as plain arrays; OpenDSS in and out; built-in feeders."""
