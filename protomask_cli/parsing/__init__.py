"""Parse command-line flags and YAML settings files into the arguments of a command."""
