"""Tables, plots and web pages, made from plain values."""
