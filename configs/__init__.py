"""The YAML files that `physgl` composes."""
