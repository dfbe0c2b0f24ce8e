"""How surprising a bin is, at the scales of the network, groups, nodes and pairs."""
