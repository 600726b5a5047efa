"""One module per command. Each reads its flags, calls the library and prints the result."""
