"""The public classes whose methods use all the layers below."""
