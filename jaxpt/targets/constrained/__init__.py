"""A problem with linear constraints, as a Potts model whose moves keep the common ones."""
