"""The public values of which a loop is made: sets, networks and controllers."""
