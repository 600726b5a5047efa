"""Tables, plots and HTML pages that several jobs share."""
