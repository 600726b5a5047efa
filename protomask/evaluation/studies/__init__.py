"""The experiments of the HIMPLoS paper, such as its ablation, with one function for each."""
