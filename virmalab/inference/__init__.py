"""The engines that evaluate a network. Start at `query.py`, through which the studies use them."""
