"""Lightning's Trainer as the commands use it: built from flags, on a cluster, and resumable."""
