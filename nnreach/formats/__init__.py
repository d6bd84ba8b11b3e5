"""One module a file format. They read and write graphs, matrices and tables."""
