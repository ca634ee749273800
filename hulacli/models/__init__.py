"""The models, and the protocols through which samplers and runs see them."""
