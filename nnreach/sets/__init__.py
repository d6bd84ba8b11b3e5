"""Boxes, polytopes and hybrid zonotopes. The public names are exported by ``nnreach`` itself."""
