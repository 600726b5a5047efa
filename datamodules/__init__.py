"""The two LightningDataModules, over `protomask.data`. Not a public interface."""
