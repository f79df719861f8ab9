"""The `physgl` command: verbs, config to objects, exit status."""
