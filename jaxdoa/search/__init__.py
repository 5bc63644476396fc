"""From subspaces to angles."""
