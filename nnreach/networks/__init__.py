"""ReLU networks and their training. The public names are exported by ``nnreach`` itself."""
