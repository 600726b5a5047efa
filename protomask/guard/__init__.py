"""The guard (a classifier with an OOD detector and a threshold), and the code that it uses."""
