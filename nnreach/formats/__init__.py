"""One module a file format. The public names are exported by ``nnreach`` itself."""
