"""Results as numbers, tables, plots, TensorBoard events and a web page."""
