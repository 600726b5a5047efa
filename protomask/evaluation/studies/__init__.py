"""The paper's studies of its method, one function each."""
