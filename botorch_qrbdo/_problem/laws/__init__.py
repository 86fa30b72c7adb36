"""The laws of the random inputs, and their dependence."""
