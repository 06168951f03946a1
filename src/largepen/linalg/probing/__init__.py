"""Models of operators, sparse or of low rank, that are learnt from products alone."""
