"""Image sources, the benchmark catalogue and the LightningDataModules. Not a public interface."""
